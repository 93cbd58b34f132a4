"""`match` from files to maps, against brute force, a simulated truth and a real scan."""

import os
import subprocess
import sys

import nibabel
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import coverblip_dist
from coverblip_dist import InputError, Result, match
from tests.support.experiment import write_spec
from tests.support.matching import bssfp, grid, leading_basis, nearest, noise

AXES = {"t1_ms": np.geomspace(300, 3000, 25), "t2_ms": np.geomspace(30, 300, 25)}
MATRIX, RANK = (13, 9), 10


def store(folder, **axes):
    """A dictionary in a basis of our own; returns it with its grid and that basis."""
    columns = grid(**axes)
    fingerprints = bssfp(**columns)
    basis = leading_basis(fingerprints[fingerprints.any(axis=1)], RANK)
    source = {"fingerprints": fingerprints, **columns}
    return (
        coverblip_dist.dictionary(source, folder / "dictionary.zarr", basis=basis),
        columns,
        basis,
    )


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return store(tmp_path_factory.mktemp("plain"), **AXES, b0_hz=[-2, 0, 2])


@pytest.fixture(scope="module")
def with_b1(tmp_path_factory):
    """B1 = 0 gives atoms of zeros."""
    return store(tmp_path_factory.mktemp("b1"), **AXES, b1=[0, *np.arange(0.7, 1.31, 0.1)])[0]


def phantom(matrix=MATRIX, level=0.0, **fields):
    """(frame, *matrix) series with a complex proton density, and their truth."""
    generator = np.random.default_rng(0)
    truth = {
        "t1_ms": generator.uniform(500, 2000, matrix),
        "t2_ms": generator.uniform(50, 200, matrix),
    }
    series = bssfp(**{name: values.ravel() for name, values in {**truth, **fields}.items()})
    truth["pd"] = generator.uniform(1, 2, matrix) * np.exp(1j * generator.uniform(-3, 3, matrix))
    series = series.T.reshape(-1, *matrix) * truth["pd"]
    return (series + level * noise(generator, series.shape)).astype(np.complex64), truth


def errors(result, truth, name):
    return np.abs(result[name][0] / truth[name] - 1)


def save(path, images, is_series):
    """(channel, x, y) in the layout that is usual for the kind of file."""
    last = np.moveaxis(images, 0, -1)
    if path.suffix == ".npy":
        np.save(path, images)
    elif path.suffix == ".mat":
        savemat(path, {"reconstruction": last})
    elif path.suffix == ".cfl":
        shape = (*last.shape[:2], *[1] * (3 if is_series else 4), len(images))
        path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, shape))}\n")
        path.write_bytes(last.astype(np.complex64).tobytes(order="F"))
    else:
        nibabel.save(nibabel.Nifti1Image(last[:, :, None], np.diag([-2.0, 3, 5, 1])), path)
    return path


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".cfl", ".nii.gz"])
@pytest.mark.parametrize("is_series", [True, False])
def test_every_kind_of_file_gives_the_maps_of_brute_force(tmp_path, plain, suffix, is_series):
    dictionary, columns, basis = plain
    series, _ = phantom(level=0.01, b0_hz=np.linspace(-2, 2, 117))
    voxels, atoms = (
        series.reshape(len(series), -1).T @ basis.conj(),
        bssfp(**columns) @ basis.conj(),
    )
    images = series if is_series else voxels.T.reshape(RANK, *MATRIX)
    result = match(save(tmp_path / f"in{suffix}", images, is_series), dictionary, tmp_path / "out")
    best = nearest(atoms, voxels)
    for name, values in columns.items():
        np.testing.assert_allclose(result[name], values[best].reshape(1, *MATRIX), rtol=1e-6)
    products, energies = np.vecdot(atoms[best], voxels), np.vecdot(atoms, atoms).real[best]
    np.testing.assert_allclose(result["pd"].ravel(), products / energies, rtol=1e-4)
    fit = np.abs(products) / np.sqrt(energies) / np.linalg.norm(voxels, axis=1)
    np.testing.assert_allclose(result["fit"].ravel(), fit, rtol=1e-5)
    if suffix == ".nii.gz":
        assert result.info["geometry"]["affine"] == np.diag([-2.0, 3, 5, 1]).tolist()


def test_methods_scales_slices_and_volumes_give_the_same_maps(tmp_path, plain):
    series, _ = phantom((4, 5, 3), level=0.01)
    expected = match(series, plain[0], tmp_path / "volume")
    assert expected["t1_ms"].shape == (1, 4, 5, 3)
    others = [
        match(series, plain[0], tmp_path / "brute", method="brute"),
        match(series * 1e-6, plain[0], tmp_path / "small"),
        match(series * 1e6, plain[0], tmp_path / "large"),
        match(series.swapaxes(0, 1), plain[0], tmp_path / "slices"),
    ]
    assert others[-1]["t1_ms"].shape == (4, 5, 3)
    for other in others:
        for name in ("t1_ms", "t2_ms", "mask"):
            np.testing.assert_array_equal(other[name].ravel(), expected[name].ravel())
    for other in others[:3]:  # slices have a noise level each
        np.testing.assert_allclose(other["t1_ms_std"], expected["t1_ms_std"], rtol=1e-3)


def test_an_atom_is_told_from_its_conjugate_with_its_phase(tmp_path):
    atoms = {"fingerprints": np.array([[1, 1j], [1, -1j]]), "t1_ms": np.array([500, 900])}
    result = match(np.exp(0.7j) * np.array([1, -1j]).reshape(2, 1, 1), atoms, tmp_path / "out")
    assert result["t1_ms"].item() == 900
    assert result["pd"].item() == pytest.approx(np.exp(0.7j), abs=1e-6)


def test_deviations_and_the_mask_follow_the_noise(tmp_path):
    dictionary, _, _ = store(tmp_path, **AXES, b0_hz=np.arange(0, 1.1, 0.2))
    series = np.zeros((60, 40, 40), np.complex64)
    series[:, :30] = 1j * bssfp(900, 80, 0.5).T[:, :, None]
    series[:, 29] *= 0.05  # dark tissue
    series += 0.001 * noise(np.random.default_rng(0), series.shape)
    result = match(series, dictionary, tmp_path / "out", refine=True)
    for name in ("t1_ms", "t2_ms", "b0_hz"):
        spread = result[name][0, :29].std()
        assert result[f"{name}_std"][0, :29].mean() == pytest.approx(spread, rel=0.1)
        assert result[f"{name}_std"][0, 29].mean() == pytest.approx(20 * spread, rel=0.3)
    assert result["mask"][0, :30].all() and not result["mask"][0, 30:].any()


def test_empty_and_invalid_voxels_and_atoms_spoil_no_other(tmp_path, with_b1):
    series, _ = phantom()
    series[:, 0], series[7, 1, 2] = 0, np.nan
    result = match(series, with_b1, tmp_path / "out", refine=True)
    blank = np.zeros(MATRIX, bool)
    blank[0] = blank[1, 2] = True
    for name in result:
        values = result[name][0]
        np.testing.assert_array_equal(~values if name == "mask" else np.isnan(values), blank)
    assert np.nanmin(result["b1"]) >= 0.7
    assert any("1 voxel(s)" in warning for warning in result.info["warnings"])


def b1_field(matrix):
    x, y = np.meshgrid(*[(np.arange(n) - n // 2) / n for n in matrix], indexing="ij")
    return 1 + 0.3 * x + 0.1 * y


@pytest.mark.parametrize(("nominal", "told"), [(1, None), (100, None), (800, None), (60, 60)])
def test_a_b1_map_on_another_grid_and_scale_fixes_b1(tmp_path, with_b1, nominal, told):
    series, truth = phantom(b1=b1_field(MATRIX))
    np.save(tmp_path / "b1.npy", nominal * b1_field((39, 27)))
    options = {"b1_map": tmp_path / "b1.npy", "b1_nominal": told}
    result = match(series, with_b1, tmp_path / "out", refine=True, **options)
    np.testing.assert_allclose(result["b1"][0], b1_field(MATRIX), rtol=1e-4)
    assert errors(result, truth, "t1_ms").max() < 0.01 > errors(result, truth, "t2_ms").max()
    assert not result["b1_std"].any()


def test_holes_in_a_b1_map_are_counted_and_leave_their_neighbours_alone(tmp_path, with_b1):
    b1 = b1_field(MATRIX)
    series, _ = phantom(level=0.002, b1=b1)
    holed = b1.copy()
    holed[3, 4], holed[8, 0] = 0, np.nan
    whole, result, free = (
        match(series, with_b1, tmp_path / str(index), b1_map=given)
        for index, given in enumerate((b1, holed, None))
    )
    np.testing.assert_allclose(whole["b1"][0], b1, atol=0.0501)
    for name in ("t1_ms", "t2_ms", "b1"):
        np.testing.assert_array_equal(result[name], np.where(holed > 0, whole[name], free[name]))
    assert any("no valid value for 2 of 117" in warning for warning in result.info["warnings"])


def test_a_b0_map_overrules_the_fit_and_is_kept_within_the_grid(tmp_path, plain):
    b0_hz = np.where(np.arange(117).reshape(MATRIX) < 10, 40.0, -2.0)
    result = match(phantom()[0], plain[0], tmp_path / "out", b0_map=b0_hz)
    np.testing.assert_array_equal(result["b0_hz"][0], np.minimum(b0_hz, 2))
    assert any("In 10 of 117 voxels" in warning for warning in result.info["warnings"])


def test_magnitudes_against_signed_fingerprints_are_warned_of(tmp_path, plain):
    result = match(np.abs(phantom()[0]), plain[0], tmp_path / "out")
    assert any("magnitudes" in warning for warning in result.info["warnings"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"images": np.ones((59, 4, 4))}, "60 frames"),
        ({"epsilon": -1}, "--epsilon"),
        ({"rank": RANK + 1}, "--rank"),
        ({"pd": "magnitude"}, "--pd"),
        ({"b1_map": np.ones(MATRIX)}, "no b1 axis"),
        ({"b1_nominal": 100}, "without a B1 map"),
        ({"b0_map": np.full(MATRIX, 300.0)}, "check its unit"),
    ],
)
def test_bad_input_is_refused_and_does_not_block_the_next_try(tmp_path, plain, options, words):
    good = {"images": phantom()[0], "dictionary": plain[0], "target": tmp_path / "out"}
    with pytest.raises(InputError, match=f"(?i){words}"):
        match(**{**good, **options})
    assert match(**good).info["complete"]


def test_the_command_on_workers_repeats_and_refuses_to_overwrite(tmp_path, plain, coverblip):
    series, _ = phantom(level=0.01)
    words = "match", save(tmp_path / "in.npy", series, True), plain[0], tmp_path / "out"
    expected = match(series, plain[0], tmp_path / "embedded")
    coverblip(*words, "--workers", 2)
    first = Result(tmp_path / "out").info
    coverblip(*words)
    assert "--overwrite" in coverblip(*words, "--refine", status=2).stderr
    assert Result(tmp_path / "out").info == first
    for name, values in Result(tmp_path / "out").items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-3, err_msg=name)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_a_large_slice_is_matched_by_brute_force_in_bounded_memory(tmp_path):
    axes = {"t1_ms": np.geomspace(300, 3000, 134), "t2_ms": np.geomspace(30, 300, 100)}
    dictionary, columns, basis = store(tmp_path, **axes)
    chosen = np.random.default_rng(0).integers(13_400, size=(256, 256))
    np.save(tmp_path / "in.npy", np.moveaxis((bssfp(**columns) @ basis.conj())[chosen], -1, 0))
    match(phantom()[0], dictionary, tmp_path / "compiled", method="brute")
    script = (
        "import sys, coverblip_dist; coverblip_dist.match(*sys.argv[1:], method='brute');"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    paths = map(os.fspath, (tmp_path / "in.npy", dictionary, tmp_path / "out"))
    assert 1024 * int(subprocess.check_output([sys.executable, "-c", script, *paths])) < 500e6
    for name, values in columns.items():
        np.testing.assert_allclose(Result(tmp_path / "out")[name][0], values[chosen], rtol=1e-6)


def test_a_real_scan_agrees_with_its_reference_maps(tmp_path, public_data, coverblip):
    folder = public_data / "oxford-se-epi-mrf"
    series = loadmat(folder / "sphereD170_list8FPimages.mat")["FPimages"][:, :, :, :24, 2]
    savemat(tmp_path / "images.mat", {"FPimages": series})
    dictionary = coverblip_dist.dictionary(
        folder / "sphereD170_list3dictionary.mat",
        tmp_path / "dictionary.zarr",
        parameters={"t1_ms": "200:10:300", "t2_ms": "200:10:300", "b1": "0.7:0.05:1.3"},
        select=":,:,:,:,2",
    )
    files = tmp_path / "images.mat", dictionary, tmp_path / "out"
    coverblip("match", *files, "--axes", "x,y,slice,frame")
    result, centre = Result(tmp_path / "out"), np.s_[..., 22:42, 22:42]
    for name in ("T1", "T2"):
        variables = loadmat(folder / f"sphereD170goldStd{name}.mat")
        (reference,) = (value for key, value in variables.items() if not key.startswith("__"))
        medians = np.median(result[f"{name.lower()}_ms"][centre], axis=(1, 2))
        np.testing.assert_allclose(medians, np.median(reference[centre]), rtol=0.1)
    assert result["mask"][centre].all() and result["mask"][:, :3, :3].mean() < 0.1


def test_coefficients_of_an_unknown_basis_bring_a_warning(tmp_path):
    images = noise(np.random.default_rng(0), (5, 9, 11))
    result = match(images, write_spec(tmp_path), tmp_path / "out", rank=5)
    assert any("--basis" in warning for warning in result.info["warnings"])
