"""The checks that every operator must pass."""

import pickle

import numpy as np

from tests.support.fourier_sums import difference, noise


def check_operator(operator, input_shape, normal_error=3e-4):
    """Linearity, the adjoint, the normal operator and pickling; no argument may be changed."""
    random = np.random.default_rng(0)
    first, second = noise(random, 2, *input_shape)
    output = operator.forward(first)
    other = noise(random, *output.shape)
    before = first.copy(), other.copy()

    combined = operator.forward(first + (2 - 3j) * second)
    assert difference(combined, output + (2 - 3j) * operator.forward(second)) < 1e-4
    back = operator.adjoint(other)
    assert back.shape == input_shape
    scale = np.linalg.norm(output) * np.linalg.norm(other)
    assert abs(np.vdot(other, output) - np.vdot(back, first)) < 1e-5 * scale
    assert difference(operator.normal(first), operator.adjoint(output)) < normal_error
    assert np.array_equal(pickle.loads(pickle.dumps(operator)).forward(first), output)
    assert all(map(np.array_equal, (first, other), before))
