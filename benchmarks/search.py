"""The cover tree beside FAISS and tiled BLAS, on one thread each. Needs `faiss-cpu`.

Times are of the object in every sixteenth column; brute force takes fewer voxels still.
Usage: python -m benchmarks.search [faiss] [exact] [low-rank]
"""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import faiss
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import harness
from benchmarks.search_iterates import Iterate, iterates, object_mask
from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.projection import project
from coverblip_dist.stores.dictionary import DictionaryStore

RANKS = (20, 200)
EPSILONS = (0.8, 0.4)  # the default while iterating, and the paper's
BRUTE_VALUES = 2**17  # voxels × values per voxel, in a row that brute force has to finish
HNSW = [f"efSearch={2**k}" for k in range(1, 9)]
PROBES = [f"nprobe={k}" for k in (1, 2, 3, 4, 8)]
GRAPH_PROBES = [f"{probes},quantizer_efSearch={2**k}" for probes in PROBES for k in range(2, 8)]
INDEXES = {
    "HNSW8": HNSW,
    "HNSW16": HNSW,
    "IVF1024,Flat": PROBES,
    "IVF4096_HNSW16,Flat": GRAPH_PROBES,
    "IVF4096_HNSW16,SQfp16": GRAPH_PROBES,
}


class Outcome(NamedTuple):
    microseconds: float  # per voxel
    distance: float  # the mean over the object
    label: str
    search: Callable[[np.ndarray, np.ndarray], np.ndarray]  # from voxels and starts to atoms


def microseconds(work: Callable[[], Any], voxels: int, repeats: int = 3) -> tuple[float, Any]:
    """The least processor time per voxel, and the answer."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        answer = work()
        times.append(time.process_time() - start)
    return 1e6 * min(times) / voxels, answer


def distances(atoms: AtomSet, atom: np.ndarray, voxels: np.ndarray, real_pd: bool) -> np.ndarray:
    a, b = atoms.unit[atom].astype(complex), voxels.astype(complex)
    scores = np.vecdot(a, b) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    return np.sqrt(np.maximum(2 - 2 * (scores.real if real_pd else np.abs(scores)), 0))


def faiss_indexes(atoms: AtomSet) -> Iterator[tuple[str, Any]]:
    points = atoms.unit.view(np.float32)
    for name in INDEXES:
        index = faiss.index_factory(points.shape[1], name)
        if name.startswith("IVF"):
            clustering = faiss.extract_index_ivf(index).cp
            clustering.niter, clustering.min_points_per_centroid = 6, 1
        with threadpool_limits(harness.THREADS):
            index.train(points[np.random.default_rng(0).choice(len(points), 60_000, False)])
            index.add(points)
        yield name, index


def approximate_rows(atoms: AtomSet, ends: dict[str, Iterate]) -> list[list[object]]:
    """For each iterate and ε, the index and setting that come nearest to the tree's speed."""

    def tree(epsilon: float, voxels: np.ndarray, start: np.ndarray) -> np.ndarray:
        return atoms.search(voxels, epsilon=epsilon, real_pd=True, start=start).atom

    def peer(index: Any, setting: str, voxels: np.ndarray, _: np.ndarray) -> np.ndarray:
        faiss.ParameterSpace().set_index_parameters(index, setting)
        return index.search(voxels.view(np.float32), 1)[1][:, 0]

    def outcome(label: str, search: Callable, iterate: Iterate) -> Outcome:
        spent, atom = microseconds(partial(search, *iterate), len(iterate.voxels), 1)
        return Outcome(spent, distances(atoms, atom, iterate.voxels, True).mean(), label, search)

    pairs: dict[tuple[str, float], list[tuple]] = defaultdict(list)
    for (name, index), (which, iterate) in (
        (built, item) for built in faiss_indexes(atoms) for item in ends.items()
    ):
        peers = [(f"{name}, {setting}", partial(peer, index, setting)) for setting in INDEXES[name]]
        tried = sorted(outcome(*candidate, iterate) for candidate in peers)
        for epsilon in EPSILONS:
            ours = outcome("", partial(tree, epsilon), iterate)
            good = [it for it in tried if it.distance <= ours.distance]
            good = good[:2] or [min(tried, key=lambda it: it.distance)]
            # In turns, so that a busy moment of the machine favours neither.
            turns = [[outcome(*it[2:], iterate) for it in (ours, *good)] for _ in range(7)]
            ours, theirs = min(turn[0] for turn in turns), min(min(turn[1:]) for turn in turns)
            is_worse, ratio = theirs.distance > ours.distance, theirs[0] / ours[0]
            label = theirs.label + " (none is as good)" * bool(is_worse)
            sides = ours[0], f"{ours.distance:.6f}", label, theirs[0], f"{theirs.distance:.6f}"
            pairs[which, epsilon].append((is_worse, ratio, sides))
    best = {key: min(found) for key, found in pairs.items()}
    return [[atoms.unit.shape[1], *key, *sides, ratio] for key, (_, ratio, sides) in best.items()]


def tiled_blas(atoms: AtomSet, voxels: np.ndarray, real_pd: bool) -> np.ndarray:
    """Matrix products and their largest values, as one would write it with NumPy."""
    best, atom = np.full(len(voxels), -np.inf, np.float32), np.zeros(len(voxels), np.int64)
    for first in range(0, len(voxels), 512):
        part = slice(first, first + 512)
        for start in range(0, len(atoms), 1024):
            tile = atoms.unit[start : start + 1024]
            if real_pd:
                scores = voxels[part].view(np.float32) @ tile.view(np.float32).T
            else:
                scores = np.abs(voxels[part].conj() @ tile.T)
            top = scores.argmax(axis=1)
            score = scores[np.arange(len(top)), top]
            atom[part] = np.where(score > best[part], start + top, atom[part])
            best[part] = np.maximum(score, best[part])
    return atom


def exact_row(
    label: str, atoms: AtomSet, iterate: Iterate, real_pd: bool, most_voxels: int
) -> list[object]:
    """Against the faster of NumPy's tiles and our own, which `--method blip` uses."""
    every = slice(None, None, -(-len(iterate.voxels) // most_voxels))
    voxels, start = np.ascontiguousarray(iterate.voxels[every]), iterate.start[every]
    search = partial(atoms.search, voxels, real_pd=real_pd)
    atoms.search(voxels[:1], real_pd=real_pd)
    plain, expected = microseconds(partial(tiled_blas, atoms, voxels, real_pd), len(voxels), 1)
    blas = ours = np.inf
    for _ in range(2 if plain * len(voxels) > 1e6 else 9):
        blas = min(plain, blas, microseconds(partial(search, method="brute"), len(voxels), 1)[0])
        spent, found = microseconds(partial(search, start=start), len(voxels), 1)
        ours = min(ours, spent)
    reached, least = (distances(atoms, atom, voxels, real_pd) for atom in (found.atom, expected))
    if (reached**2 > least**2 + 1e-12).any():
        raise RuntimeError(f"{label}: the exact search missed an atom")
    sizes = *atoms.unit.shape, "real" if real_pd else "complex", len(voxels)
    return [label, *sizes, found.evaluations // len(voxels), ours, blas, blas / ours]


def cold(voxels: np.ndarray) -> Iterate:
    return Iterate(voxels.astype(np.complex64), np.full(len(voxels), -1))


def noise(count: int, rank: int, seed: int = 0) -> np.ndarray:
    """Rows whose length is about 1."""
    values = np.random.default_rng(seed).normal(size=(count, 2 * rank)).view(complex)
    return (values / np.sqrt(2 * rank)).astype(np.complex64)


def exact_rows(atoms: AtomSet, ends: dict[str, Iterate]) -> Iterator[list[object]]:
    rank = atoms.unit.shape[1]
    row = partial(exact_row, atoms=atoms, most_voxels=min(BRUTE_VALUES // (2 * rank), 1000))
    for name, iterate in ends.items():
        yield row(f"paper-epi, {name} iterate", iterate=iterate, real_pd=True)
    for real_pd in (True, False):
        yield row("paper-epi, pure noise", iterate=cold(noise(1000, rank)), real_pd=real_pd)


def fisp_rows(atoms: AtomSet) -> Iterator[list[object]]:
    """Microseconds per voxel at the low ranks of real atoms, from the match to another draw."""
    chosen = np.sort(np.random.default_rng(0).integers(len(atoms), size=20_000))
    for rank in (5, 8, 12):
        some = atoms.truncated(rank)
        for level in (0.01, 0.05):
            before, voxels = (
                1j * some.unit[chosen] + level * noise(20_000, rank, k) for k in (0, 1)
            )
            search = partial(some.search, voxels, start=some.search(before).atom)
            searching, found = microseconds(search, len(voxels))
            refine = partial(project, some, voxels, found.atom, real_pd=False, refine=True)
            refining, _ = microseconds(refine, len(voxels))
            yield [rank, level, found.evaluations // len(voxels), searching, refining]


def load(name: str, rank: int | None) -> tuple[DictionaryStore, AtomSet]:
    store = DictionaryStore.open(harness.dictionary(name, rank))
    (shard,) = store.shards
    return store, store.read_shard(shard)


def paper_iterates() -> Iterator[tuple[AtomSet, dict[str, Iterate]]]:
    """At each rank, the object's voxels at length 1 in the first and the last iterate."""
    case = harness.case("paper-epi")
    (store, whole), inside = load("paper-epi", max(RANKS)), object_mask(case)
    for rank in RANKS:
        atoms, ends = whole.truncated(rank), {}
        for voxels, start in iterates(case, atoms, store.basis(rank)):
            unit = voxels[inside] / np.linalg.norm(voxels[inside], axis=1, keepdims=True)
            ends["last" if ends else "first"] = Iterate(unit, start[inside])
        yield atoms, ends


def against_faiss() -> None:
    rows = [row for case in paper_iterates() for row in approximate_rows(*case)]
    header = ["Rank", "Iterate", "ε", "Tree µs", "Distance", "Fastest FAISS index as good", "µs"]
    harness.table("search-approximate", [*header, "Distance", "Times faster"], rows)


def against_blas() -> None:
    rows = [row for case in paper_iterates() for row in exact_rows(*case)]
    fisp = load("spiral", None)[1].truncated(6)
    rows.append(exact_row("spiral, pure noise", fisp, cold(noise(4000, 6)), False, 4000))
    for count, rank in ((100, 5), (1000, 5), (50_000, 30)):
        atoms, voxels = (
            AtomSet.build(noise(count, rank, 1), np.zeros((count, 1))),
            noise(2000, rank),
        )
        rows.append(exact_row("random atoms, pure noise", atoms, cold(voxels), False, 2000))
    header = ["Input", "Atoms", "Rank", "PD", "Voxels", "Evaluations", "Tree µs", "BLAS µs"]
    harness.table("search-exact", [*header, "Times faster"], rows)


def low_ranks() -> None:
    header = ["Rank", "Noise", "Evaluations", "Exact search µs", "Refinement µs"]
    harness.table("search-low-rank", header, list(fisp_rows(load("spiral", None)[1])))


def main(parts: list[str]) -> None:
    known = {"faiss": against_faiss, "exact": against_blas, "low-rank": low_ranks}
    with threadpool_limits(1):
        for part in parts or known:
            known[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
