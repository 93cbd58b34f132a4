"""`--tissues` on images of known mixtures, whose signals come from isochromats."""

import numpy as np
import pytest

from coverblip_dist import InputError, dictionary, export, match, reconstruct, simulate
from tests.support.isochromats import Spins

FRAMES = 120
TRAIN = {"flip_deg": 10 + 50 * np.sin(np.arange(FRAMES) / 13) ** 2, "tr_ms": 12.0, "te_ms": 3.0}
TISSUES = {"fluid": (3000, 300, 1.0), "grey matter": (1200, 80, 0.8), "fat": (300, 60, 0.5)}
GRID = {"t1_ms": "300:100:3000", "t2_ms": "40:20:300", "b1": [0.7, 1.0]}
SHARES = np.random.default_rng(0).dirichlet([0.5] * 3, (7, 9))


def fingerprints(b1):
    return np.array(
        [pd * Spins(t1, t2, 0, b1, count=128).train(**TRAIN) for t1, t2, pd in TISSUES.values()]
    )


def write_table(path, tissues=TISSUES, header="name,t1_ms,t2_ms,pd"):
    rows = [",".join(map(str, (name, *values))) for name, values in tissues.items()]
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Images with a B1 and a phase of their own in each voxel, the B1 map and a dictionary."""
    b1 = np.where(np.arange(9) < 4, 0.7, 1.0) * np.ones((7, 1))
    images = np.where(b1[..., None] < 1, SHARES @ fingerprints(0.7), SHARES @ fingerprints(1.0))
    images *= np.exp(1j * np.arange(63).reshape(7, 9, 1))
    spec = {"sequence": {"model": "fisp", **TRAIN}, "grid": GRID}
    atoms = dictionary(spec, tmp_path_factory.mktemp("tissues") / "atoms.zarr", rank=10)
    return np.moveaxis(images, -1, 0), b1, atoms


@pytest.mark.parametrize("imported", [False, True])
def test_fractions_are_the_shares_of_the_volume(tmp_path, inputs, imported):
    images, b1, atoms = inputs
    if imported:
        atoms = dictionary(export(atoms, tmp_path / "atoms.npz"), tmp_path / "atoms.zarr", rank=10)
    table = write_table(tmp_path / "tissues.csv")
    result = match(images, atoms, tmp_path / "result.zarr", b1_map=b1, tissues=table)
    found = np.stack([result[f"fraction_{name}"][0] for name in TISSUES], axis=-1)
    np.testing.assert_allclose(found, SHARES, atol=5e-3)
    with pytest.raises(InputError, match="tissues changed"):
        match(images, atoms, tmp_path / "result.zarr", b1_map=b1)


def test_a_result_is_replaced_whatever_its_tissues_are_called(tmp_path, inputs):
    images, b1, atoms = inputs
    table = write_table(tmp_path / "tissues.csv", {f"{n} 1.5T": v for n, v in TISSUES.items()})
    match(images, atoms, tmp_path / "result.zarr", b1_map=b1, tissues=table)
    assert "fraction_fat 1.5T" not in match(images, atoms, tmp_path / "result.zarr", overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"tissues.csv", "result.zarr"}


def test_fractions_are_not_taken_from_an_iterate_of_single_tissues(tmp_path, inputs):
    """The paper's loop forces each voxel to be one atom, which would hide its shares."""
    images, b1, atoms = inputs
    kspace = np.fft.fft2(np.fft.ifftshift(images, axes=(1, 2)), norm="ortho")
    points = np.indices((7, 9)).reshape(2, -1).T - (3, 4)
    scan = {
        "kspace": np.fft.fftshift(kspace, axes=(1, 2)).reshape(FRAMES, 1, -1),
        "trajectory": np.tile(points, (FRAMES, 1, 1)),
        "matrix": (7, 9),
    }
    options = {"b1_map": b1, "tissues": write_table(tmp_path / "tissues.csv")}
    result = reconstruct(scan, atoms, tmp_path / "result.zarr", paper_settings=True, **options)
    found = np.stack([result[f"fraction_{name}"][0] for name in TISSUES], axis=-1)
    np.testing.assert_allclose(found, SHARES, atol=5e-3)


def test_reconstruct_unmixes_voxels_that_are_half_one_tissue(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grey = np.arange(48) > 24  # through the middle of voxel 12
    columns = np.where(grey, np.c_[[*TISSUES["grey matter"]]], np.c_[[*TISSUES["fat"]]])
    maps = dict(zip(("t1_ms", "t2_ms", "pd"), columns[:, None] * np.ones((32, 1)), strict=True))
    spec = {"sequence": {"model": "fisp", **TRAIN}, "grid": {**GRID, "b1": 1}}
    scan = simulate(spec, "trial", phantom=maps, subvoxels=2, sampling="epi", coils=2, snr_db=50)
    table = write_table(tmp_path / "tissues.csv", {n: TISSUES[n] for n in ("grey matter", "fat")})
    # The result is named like an option's value, which is no path to protect.
    raw, unit = export(scan, "scan.npz"), "cycles/fov"
    fat = reconstruct(raw, spec, unit, trajectory_unit=unit, tissues=table)["fraction_fat"][0]
    np.testing.assert_allclose(fat[:, [6, 12, 18]], np.tile([1, 0.5, 0], (16, 1)), atol=0.05)


@pytest.mark.parametrize(
    ("tissues", "header", "message"),
    [
        ({"a": (900, 50)}, "name,t1_ms,t2_ms", "2 to 8"),
        ({"a": (900,), "b": (2000,)}, "name,t1_ms", "no column t2_ms"),
        ({"a": (900, 50), "b": (900, 50)}, "name,t1_ms,t2_ms", "imitates"),
    ],
)
def test_tissues_that_cannot_be_told_apart_are_refused(tmp_path, inputs, tissues, header, message):
    table = write_table(tmp_path / "tissues.csv", tissues, header)
    with pytest.raises(InputError, match=message):
        match(inputs[0], inputs[2], tmp_path / "result.zarr", tissues=table)
    assert not (tmp_path / "result.zarr").exists()
