"""The vector operations against NumPy, for this processor and for the plainest of its kind."""

import os
import platform
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from coverblip_dist.search import lanes

CHOSEN = 0b0110_0000_0001_0110


def operations(a, b, out):
    x, y = lanes.load(a, 1), lanes.load_first(b, 0, 11)
    lanes.store(out, 0, 2 * x * y + x - 1)
    lanes.store(out, 16, lanes.square_root(lanes.maximum(x, 0)) + lanes.minimum(x, y))
    lanes.store(out, 32, lanes.ending_in(lanes.turned(x), 7, 8, 9))
    lanes.store(out, 48, lanes.replaced(x, 9, -3.5))
    bits = lanes.at_least(x, y)
    numbers = lanes.total(x), lanes.largest(x), lanes.pick(x, 5)
    return numbers, (bits, lanes.first_lane(bits), lanes.top_lane(x, CHOSEN))


def check():
    """Returns the assembly."""
    a, b = np.random.default_rng(0).normal(size=(2, 17)).astype(np.float32)
    compiled, out = numba.njit(operations), lanes.aligned_zeros(4, 16)
    numbers, positions = compiled(a, b, out)
    x, y = a[1:], np.append(b[:11], [0] * 5)
    turned = np.append((-1j * x.view(np.complex64)).view(np.float32)[:13], [7, 8, 9])
    expected = [2 * x * y + x - 1, np.sqrt(np.maximum(x, 0)) + np.minimum(x, y), turned]
    expected.append(np.where(np.arange(16) == 9, -3.5, x))
    np.testing.assert_allclose(out, expected, atol=1e-6)
    np.testing.assert_allclose(numbers, [x.sum(), x.max(), x[5]], atol=1e-6)
    above, chosen = np.flatnonzero(x >= y), np.flatnonzero(CHOSEN >> np.arange(16) & 1)
    assert positions == ((1 << above).sum(), above[0], chosen[x[chosen].argmax()])
    assert out.ctypes.data % 64 == 0
    return compiled.inspect_asm(compiled.signatures[0])


@pytest.mark.parametrize("processor", ["host", "generic"])
def test_operations_are_right_and_use_vector_instructions(processor):
    if processor == "host":
        assembly = check()
    else:
        environment = {**os.environ, "NUMBA_CPU_NAME": processor}
        assembly = subprocess.check_output([sys.executable, __file__], env=environment, text=True)
    if platform.machine() == "x86_64":
        assert "sqrtps" in assembly and "sqrtss" not in assembly
        assert processor == "host" or not re.search("[yz]mm", assembly)


if __name__ == "__main__":
    print(check())
