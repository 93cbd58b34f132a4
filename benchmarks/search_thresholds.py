"""Each of `search/thresholds.py` varied alone, on dictionaries and voxels made for this.

A cell gives processor time, then distances evaluated, as shares of those with the thresholds as
they are; and for ε > 0, by how many percent the mean distance exceeds the least.
Usage: python -m benchmarks.search_thresholds [NAME ...]
"""

import sys
import time
from collections.abc import Iterator
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks import harness
from coverblip_dist.formats.sequences.spec import read_spec
from coverblip_dist.search import thresholds
from coverblip_dist.search.atom_set import AtomSet

VALUES = {
    "SPLIT_SAMPLE": (64, 2048),
    "LLOYD_ROUNDS": (0, 8),
    "WHOLE_WIDTH": (32, 128),
    "LEADING_WIDTH": (16, 48),
    "LEAST_ROTATION_GAIN": (0.0, 2.0),
    "REACH": (0.0, 5.0),
    "SUBSPACE_ATOMS": (256, 2048),
    "MOST_RESIDUAL": (0.0, 2.0),
    "RISKED_WORK": (0.1,),
    "REWARD": (0.0, 2.0),
}
FRAMES, VOXELS, TISSUES = 300, 1000, 40


class Task(NamedTuple):
    label: str
    atoms: np.ndarray
    voxels: np.ndarray
    earlier: np.ndarray | None  # the voxels whose matches are the starts
    epsilon: float


def dictionary(model: str, counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Unit atoms (atom, frame), and their basis (frame, component)."""
    flips = 8 + 55 * np.abs(np.sin(np.arange(FRAMES) ** 1.3 / 130))
    schedule = harness.output("search") / "flips.csv"
    np.savetxt(schedule, flips, header="flip_deg", comments="")
    sequence = {"model": model, "schedule": str(schedule), "tr_ms": 9, "te_ms": 4.5}
    spec = {"sequence": {**sequence, "inversion_ms": 15}, "grid": {"t1_ms": [900], "t2_ms": [90]}}
    axes = np.geomspace(300, 4500, counts[0]), np.geomspace(15, 300, counts[1])
    values = np.meshgrid(*axes, np.linspace(0, 50, counts[2]))
    names = "t1_ms", "t2_ms", "b0_hz"
    atoms = read_spec(spec).model.simulate(dict(zip(names, map(np.ravel, values), strict=True)))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    atoms = atoms.imag.copy() if model == "fisp" else atoms
    return atoms, np.linalg.eigh(atoms[::23].T @ atoms[::23].conj())[1][:, ::-1]


def tasks() -> Iterator[Task]:
    random = np.random.default_rng(0)

    def voxels(atoms: np.ndarray, mixed: float, noise: float, count: int = VOXELS) -> np.ndarray:
        """Two draws of the noise on runs of one tissue, each mixed with a share of the next."""
        tissues = random.integers(len(atoms), size=TISSUES + 1)
        run, share = np.arange(count) * TISSUES // count, mixed * random.random((count, 1))
        clean = (1 - share) * atoms[tissues[run]] + share * atoms[tissues[run + 1]]
        draws = random.normal(size=(2, count, 2 * atoms.shape[1])).view(complex)
        return (1j * clean + noise * draws / np.sqrt(2 * atoms.shape[1])).astype(np.complex64)

    frames, basis = dictionary("fisp", (200, 200, 1))
    atoms = frames @ basis[:, :8]
    yield Task("FISP 8, mixed", atoms, *voxels(atoms, 0.5, 0.03), 0.0)
    yield Task("FISP 8, noise", atoms, voxels(atoms, 0, 30, 200)[0], None, 0.0)
    frames, basis = dictionary("bssfp", (36, 36, 30))
    atoms = frames @ basis[:, :20].conj()
    yield Task("bSSFP 20, warm", atoms, *voxels(atoms, 0, 0.05), 0.8)
    atoms = frames @ basis[:, :80].conj()
    yield Task("80, warm", atoms, *voxels(atoms, 0, 0.05), 0.8)
    yield Task("80, aliased", atoms, voxels(atoms, 0.3, 1)[0], None, 0.8)
    yield Task("80, aliased, exact", atoms, voxels(atoms, 0.3, 1, 100)[0], None, 0.0)
    yield Task("Uncompressed, warm", frames, *voxels(frames, 0, 0.05, 300), 0.4)
    atoms = random.normal(size=(10_000, 40))
    yield Task("Random atoms, noise", atoms, voxels(atoms, 0, 300, 300)[0], None, 0.0)


def prepared(all_tasks: list[Task]) -> list[tuple[AtomSet, dict]]:
    trees: dict[int, AtomSet] = {}
    ready = []
    for task in all_tasks:
        if id(task.atoms) not in trees:
            trees[id(task.atoms)] = AtomSet.build(task.atoms, np.empty((len(task.atoms), 0)))
        tree, options = trees[id(task.atoms)], {"voxels": task.voxels, "epsilon": task.epsilon}
        if task.earlier is not None:
            options["start"] = tree.search(task.earlier, epsilon=task.epsilon).atom
        tree.search(**options)
        ready.append((tree, options))
    return ready


def measured(tree: AtomSet, options: dict) -> tuple[float, int, float]:
    start = time.process_time()
    found = tree.search(**options)
    return time.process_time() - start, found.evaluations, found.distance.mean()


def main(names: list[str]) -> None:
    all_tasks = list(tasks())
    usual, rows = prepared(all_tasks), []
    least = [tree.search(options["voxels"]).distance.mean() for tree, options in usual]
    for name in ["", *(names or VALUES)]:
        for value in VALUES.get(name, [None]):
            changed = patch.dict(vars(thresholds), {name: value} if name else {})
            with changed:
                varied = prepared(all_tasks)
            rows.append([f"{name} {value}" if name else "As they are"])
            for task, old, new, exact in zip(all_tasks, usual, varied, least, strict=True):
                before, after = [], []
                for _ in range(5):  # in turns
                    before.append(measured(*old))
                    with changed:
                        after.append(measured(*new))
                seconds, evaluations, _ = np.divide(min(after), min(before))
                excess = f" / {100 * (after[0][2] / exact - 1):.2f}" if task.epsilon else ""
                rows[-1].append(f"{seconds:.2f} / {evaluations:.2f}{excess}")
    harness.table("search-thresholds", ["Threshold", *(task.label for task in all_tasks)], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
