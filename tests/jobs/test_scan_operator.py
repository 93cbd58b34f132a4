"""A scan's model as SciPy's `LinearOperator`."""

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import coverblip_dist
from coverblip_dist.errors import InputError
from tests.support.fourier_sums import difference, noise, small_scan


@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_the_documented_sum_over_flat_arrays(tmp_path, weighted):
    scan = small_scan((9, 6, 11)).off_resonant()
    scan.store(tmp_path / "scan.zarr")
    options = {"slice_index": 1, "b0_map": scan.field_hz, "weighted": weighted}
    model = coverblip_dist.scan_operator(tmp_path / "scan.zarr", scan.basis, **options)
    factors = np.sqrt(scan.weights if weighted else scan.weights > 0)[scan.shot_of_frame, None]
    images = noise(np.random.default_rng(0), *model.image_shape)
    expected = factors * scan.forward(np.moveaxis(images, 0, -1), 1)
    assert difference(model @ images.ravel(), expected.ravel()) < 7e-3
    assert difference(model.kspace, factors * scan.kspace[1]) < 1e-3
    columns = np.stack([images.ravel(), 1j * images.ravel()], axis=1)
    assert difference(model.normal @ columns, model.H @ (model @ columns)) < 1e-2


def test_scipy_solves_for_an_image_from_raw_arrays():
    scan = small_scan((5, 7), rank=2)
    field = noise(np.random.default_rng(0), 5, 7, 2)
    arrays = {"kspace": scan.forward(field), "trajectory": scan.points[scan.shot_of_frame]}
    arrays |= {"matrix": scan.matrix, "coil_maps": scan.coil_maps[0]}
    model = coverblip_dist.scan_operator(arrays, scan.basis, weighted=True)
    found = lsqr(model, model.kspace.ravel(), iter_lim=60)[0].reshape(model.image_shape)
    assert difference(found, np.moveaxis(field, -1, 0)) < 2e-3


def test_a_dictionary_store_gives_the_basis(study):
    model = coverblip_dist.scan_operator(study.scans[1], study.dictionary, rank=3)
    assert model.image_shape == (3, 21, 26)
    assert np.allclose(model.basis.conj().T @ model.basis, np.eye(3), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": np.ones((8, 2))}, "has 9 frames"),
        ({"basis": np.ones(9)}, "not a table"),
        ({"basis": "basis.npy"}, "not a table"),
        ({"rank": 4}, "has 3 components"),
        ({"slice_index": 2}, "no slice 2"),
        ({"b0_map": np.zeros((2, 5, 7))}, "times are unknown"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, options, message):
    scan = small_scan((5, 7))
    scan.store(tmp_path / "scan.zarr")
    with pytest.raises(InputError, match=message):
        coverblip_dist.scan_operator(tmp_path / "scan.zarr", **{"basis": scan.basis, **options})
