"""Times torchsim for `benchmarks.simulation`. It runs in torchsim's own environment.

Usage: python torchsim_peer.py INPUT.npz OUTPUT.npz THREADS REPEATS
"""

import sys
import time
from bisect import bisect_left
from functools import cache

import numpy as np
import torch
from torchsim.simulators import MRFSimulator


def main(source: str, target: str, threads: str, repeats: str) -> None:
    torch.set_num_threads(int(threads))
    torch.set_grad_enabled(False)
    given = dict(np.load(source))
    flip, tr, t1, t2 = (
        torch.tensor(given[name], dtype=torch.float32)
        for name in ("flip_deg", "tr_ms", "t1_ms", "t2_ms")
    )
    checked, reference = given["checked"], given["reference"]
    # One simulator for all calls: its first call packs the sequence, which is slow and not timed.
    simulator = MRFSimulator(flip=flip, TR=tr, TI=float(given["inversion_ms"]))

    @cache
    def error(states: int) -> float:
        signals = simulator.simulate(T1=t1[checked], T2=t2[checked], states=states).numpy()
        # torchsim reads the signal straight after the pulse, and has its own phase convention.
        signals = signals * np.exp(-given["te_ms"] / given["t2_ms"][checked, None])
        signals = signals * 1j ** round(np.angle(np.vdot(signals, reference)) / (np.pi / 2))
        norms = np.linalg.norm(reference, axis=1)
        return float((np.linalg.norm(signals - reference, axis=1) / norms).max())

    # Multiples of the vector width suit it. More states cannot beat its rounding error.
    choices = range(16, 257, 16)
    floor = 1.1 * error(choices[-1])

    def fewest_states(limit: float) -> int:
        return choices[bisect_left(choices, True, key=lambda n: error(n) <= max(limit, floor))]

    rows = []
    for states in sorted(set(map(fewest_states, given["errors"])), reverse=True):
        times = []
        for _ in range(int(repeats)):
            start = time.perf_counter(), time.process_time()
            simulator.simulate(T1=t1, T2=t2, states=states)
            times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
        rows.append((states, error(states), *min(times)))
    np.savez(target, rows=rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
