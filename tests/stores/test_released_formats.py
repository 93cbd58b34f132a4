"""Stores of every released format version still open whole, and still work.

`fixtures/format-N` holds stores written at version N, and what they exported then. Never make
them again: add a folder for each new version.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist.stores.dictionary import DictionaryStore
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.scan import ScanStore

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSIONS = sorted(FIXTURES.glob("format-*"))


@pytest.mark.parametrize("kind", [DictionaryStore, ScanStore, ResultStore])
def test_the_current_version_has_a_fixture(kind):
    store = FIXTURES / f"format-{kind.FORMAT_VERSION}" / f"{kind.KIND}.zarr"
    assert coverblip_dist.info(store)["format_version"] == kind.FORMAT_VERSION


@pytest.mark.parametrize("store", sorted(FIXTURES.glob("format-*/*.zarr")), ids=lambda p: p.stem)
def test_a_released_store_exports_what_it_did_then(store, tmp_path):
    coverblip_dist.export(store, tmp_path / "now.npz")
    now, then = np.load(tmp_path / "now.npz"), np.load(store.with_suffix(".npz"))
    assert len(then) > 2
    for name, values in then.items():
        np.testing.assert_allclose(now[name], values, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_released_stores_can_be_reconstructed_reported_and_edited(folder, tmp_path):
    then = coverblip_dist.Result(folder / "result.zarr")
    now = coverblip_dist.reconstruct(
        folder / "scan.zarr", folder / "dictionary.zarr", tmp_path / "result.zarr"
    )
    np.testing.assert_allclose(now["t1_ms"][then["mask"]], then["t1_ms"][then["mask"]], rtol=0.05)

    coverblip_dist.export(then, tmp_path / "maps")
    assert list((tmp_path / "maps").rglob("*T1map.nii.gz"))

    atoms = shutil.copytree(folder / "dictionary.zarr", tmp_path / "dictionary.zarr")
    coverblip_dist.edit(atoms, remove=["t1_ms>3000"])
    assert coverblip_dist.info(atoms)["parameter_ranges"]["t1_ms"][1] <= 3000
