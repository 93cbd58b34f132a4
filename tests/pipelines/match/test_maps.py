"""What a result says about its own maps."""

from types import SimpleNamespace

import numpy as np
import pytest

from coverblip_dist.geometry import Blocks
from coverblip_dist.pipelines.match import maps
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.search.projection import Projection
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.writer import writing

RANGES = {"t1_ms": [100, 2000], "b1": [1, 1]}
ATOMS = SimpleNamespace(parameter_names=list(RANGES), parameter_ranges=RANGES, compressed=False)


def projection(t1_ms, fit=0.99, deviation=5.0):
    count = len(t1_ms)
    parameters = np.column_stack([t1_ms, np.ones(count)]).astype(np.float32)
    return Projection(
        atom=np.where(np.isnan(t1_ms), -1, 0),
        signal=np.outer(np.isfinite(t1_ms), [1, 2j]).astype(np.complex64),
        pd=np.arange(count, dtype=np.complex64),
        parameters=parameters,
        fit=np.full(count, fit, np.float32),
        deviation=np.tile(np.float32([deviation, np.nan]), (count, 1)),
    )


def finished(path, found, fixed=None, matrix=(4, 3)):
    """A result whose two blocks both hold `found`, and its warnings."""
    with writing(ResultStore, path / "result.zarr", {}) as writer:
        maps.lay_out(writer.store, 1, Blocks(matrix, matrix[0] // 2), ATOMS, 2, None)
        for block in range(2):
            signals = found.signal, 2 * found.signal
            maps.write_block(writer.store, (0, block), found, np.ones(6, bool), *signals, fixed)
        warnings = maps.finish(writer.store, Pool(2**30))
        writer.finish()
    return writer.store, warnings


@pytest.mark.parametrize("matrix", [(4, 3), (2, 2, 3)])
def test_only_voxels_without_an_estimate_are_nan(tmp_path, matrix):
    found = projection([np.nan, *[500] * 5], deviation=np.nan)
    result, _ = finished(tmp_path, found, matrix=matrix)
    written = {name: result.read(name).ravel()[:6] for name in result.map_names}
    assert written.pop("mask").tolist() == [False, *[True] * 5]
    assert all(np.isfinite(values[1:]).all() for values in written.values())
    assert all(np.isnan(written[name][0]) for name in ("t1_ms", "t1_ms_std", "pd", "fit"))
    assert written["t1_ms_std"][1] == 950 and written["b1_std"][1] == 0


@pytest.mark.parametrize(
    ("found", "words"),
    [
        (projection([500] * 4 + [2000] * 2), "33 % of the foreground lies on the edge"),
        (projection([500] * 6, fit=0.5), "does not describe"),
        (projection([500] * 6, deviation=np.nan), "no usable neighbours along t1_ms"),
        (projection([np.nan] * 6), "No voxel"),
    ],
)
def test_doubtful_maps_carry_one_warning(tmp_path, found, words):
    (warning,) = finished(tmp_path, found)[1]
    assert words in warning


def test_measured_values_on_the_edge_are_no_reason_to_warn(tmp_path):
    assert not finished(tmp_path, projection([2000] * 6), {0: np.full(6, 2000.0)})[1]
