"""Times torchsim for `benchmarks.simulation`. It runs in torchsim's own environment.

Usage: python torchsim_peer.py INPUT.npz OUTPUT.npz THREADS REPEATS
"""

import sys
import time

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

    def simulator(states: int) -> MRFSimulator:
        return MRFSimulator(flip=flip, TR=tr, TI=float(given["inversion_ms"]), states=states)

    def error(states: int) -> float:
        signals = simulator(states).simulate(T1=t1[checked], T2=t2[checked]).numpy()
        # torchsim reads the signal straight after the pulse, and has its own phase convention.
        signals = signals * np.exp(-given["te_ms"] / given["t2_ms"][checked, None])
        signals = signals * 1j ** round(np.angle(np.vdot(signals, reference)) / (np.pi / 2))
        norms = np.linalg.norm(reference, axis=1)
        return float((np.linalg.norm(signals - reference, axis=1) / norms).max())

    rows = []
    for wanted in given["errors"]:
        # The fewest states that are as accurate, in multiples of the vector width, which suit it.
        states = next((n for n in range(16, len(flip) // 2, 16) if error(n) <= wanted), len(flip) // 2)
        prepared = simulator(states)
        prepared.simulate(T1=t1[:256], T2=t2[:256])
        times = []
        for _ in range(int(repeats)):
            start = time.perf_counter(), time.process_time()
            prepared.simulate(T1=t1, T2=t2)
            times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
        rows.append((states, error(states), *min(times)))
    np.savez(target, rows=rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
