"""`--paper-settings` against the readable CoverBLIP, with a direct Fourier sum and brute force."""

import numpy as np
import pytest

from coverblip_dist import dictionary, reconstruct
from coverblip_dist.solver.reference import coverblip
from tests.support.experiment import experiment
from tests.support.fourier_sums import fourier_matrix
from tests.support.matching import bssfp, grid, nearest


@pytest.mark.parametrize("cartesian", [True, False])
def test_the_papers_settings_take_the_steps_of_the_reference(tmp_path, cartesian):
    scan = experiment((11, 14), cartesian=cartesian, snr_db=40).arrays
    axes = grid(t1_ms=np.geomspace(300, 3000, 14), t2_ms=np.geomspace(30, 290, 11))
    fingerprints, coil_maps = bssfp(**axes), scan["coil_maps"].reshape(3, -1)
    unit = fingerprints / np.linalg.norm(fingerprints, axis=1, keepdims=True)
    rows = fourier_matrix((11, 14), scan["trajectory"])
    expected = coverblip(
        scan["kspace"],
        lambda image: (coil_maps * image.T[:, None]) @ rows.mT,
        lambda kspace: np.einsum("cv,fcv->vf", coil_maps.conj(), kspace @ rows.conj()),
        fingerprints,
        lambda voxels, previous: nearest(unit, voxels),
        undersampling=rows.shape[2] / rows.shape[1],
        max_iterations=6,
    )

    atoms = dictionary({"fingerprints": fingerprints, **axes}, tmp_path / "d.zarr", rank="full")
    scan["weights"] = np.ones(rows.shape[:2], np.float32)
    options = {"paper_settings": True, "epsilon": 0, "max_iterations": 6}
    result = reconstruct(scan, atoms, tmp_path / "result.zarr", **options)
    np.testing.assert_allclose(result.info["objective"], expected.objective, rtol=5e-3)
    tissue = np.abs(expected.pd) > 0.3
    for name, values in axes.items():
        same = np.isclose(result[name].ravel(), values[expected.atom], rtol=1e-5)
        assert same[tissue].mean() > 0.98
    assert np.median(np.abs(result["pd"].ravel()[tissue] / expected.pd[tissue] - 1)) < 1e-3
