"""Small dictionaries for the tests of building, sharding and editing."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from coverblip_dist.pipelines.dictionary import plan as dictionary_plan
from coverblip_dist.stores.dictionary import DictionaryStore
from tests.support.matching import FLIP_DEG, FRAMES, bssfp

AXES = {
    "t1_ms": np.geomspace(300, 3000, 21).round(),
    "t2_ms": np.geomspace(30, 280, 17).round(),
    "b0_hz": np.arange(-9.0, 13, 2),
}


def spec(**axes):
    """The sequence of `matching.bssfp`, for the product's own simulator."""
    sequence = {"model": "bssfp", "flip_deg": FLIP_DEG.tolist(), "tr_ms": 25.0, "te_ms": 12.5}
    sequence |= {"inversion_ms": 0.0, "phase_deg": [0, 180] * (FRAMES // 2)}
    return {
        "sequence": sequence,
        "grid": {n: np.asarray(v).tolist() for n, v in (AXES | axes).items()},
    }


def write_spec(path, **axes):
    tables = spec(**axes).items()
    lines = [f"[{name}]\n" + "".join(f"{k} = {v!r}\n" for k, v in t.items()) for name, t in tables]
    path.write_text("".join(lines))
    return path


def arrays(columns):
    """A dictionary as arrays, from {name: (atom,)}."""
    return {"fingerprints": bssfp(**columns), **columns}


@contextmanager
def small_shards(size_bytes=120_000):
    """Within this, dictionaries of a few thousand atoms are cut into shards."""
    sizes = "WHOLE_BYTES", "WHOLE_UNCOMPRESSED_BYTES", "SHARD_BYTES"
    with patch.multiple(dictionary_plan, **dict.fromkeys(sizes, size_bytes)):
        yield


def content(location):
    """A store's (atom, frame) fingerprints and {name: (atom,)}, sorted by the parameters."""
    store = DictionaryStore.open(location)
    fingerprints, table = map(np.concatenate, zip(*store.fingerprint_blocks(), strict=True))
    order = np.lexsort(table.T[::-1])
    return fingerprints[order], dict(zip(store.parameter_names, table[order].T, strict=True))


def distances(voxels, atoms, real_pd=False):
    """(voxel, atom) between unit vectors, up to phase unless `real_pd`, in double precision."""
    voxels, atoms = (rows.astype(complex) for rows in (voxels, atoms))
    voxels, atoms = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (voxels, atoms))
    products = voxels @ atoms.conj().T
    return np.sqrt(np.maximum(2 - 2 * (products.real if real_pd else np.abs(products)), 0))


def files(folder):
    """Every file of a store, with its bytes."""
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
