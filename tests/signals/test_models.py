"""A user's own signal model, from the spec to the exported maps."""

import nibabel
import numpy as np
import pytest

import coverblip_dist as coverblip
from coverblip_dist.formats.sequences.spec import read_spec

TIME_MS = np.linspace(1, 80, 64)
GRID = {"t2_star_ms": "10:2:80", "shift_hz": "-20:1:20"}


def decay(t2_star_ms, shift_hz):
    return np.exp(np.outer(2e-3j * np.pi * shift_hz - 1 / t2_star_ms, TIME_MS))


def spec_of(model, grid=GRID):
    return {"sequence": {"model": model}, "grid": grid}


def test_any_names_reach_the_maps_and_the_export(tmp_path):
    rows, columns = np.indices((16, 19))
    truth = {
        "t2_star_ms": np.where(rows < 8, 25.0, 51.0),
        "shift_hz": np.where(columns < 9, -7.4, 3.3),
    }
    phantom = {**truth, "pd": np.full((16, 19), 1 + 1j)}
    options = {"phantom": phantom, "sampling": "radial", "coils": 4, "snr_db": 60}
    scan = coverblip.simulate(spec_of(decay), tmp_path / "simulation", **options)
    atoms = coverblip.dictionary(spec_of(decay), tmp_path / "atoms.zarr")
    result = coverblip.reconstruct(scan, atoms, tmp_path / "result.zarr")
    coverblip.export(result, tmp_path / "maps.npz")
    coverblip.export(result, tmp_path / "maps")
    maps = np.load(tmp_path / "maps.npz")
    assert "t1_ms" not in maps
    for name, expected in truth.items():
        assert np.median(abs(maps[name][0] / expected - 1)) < 0.03
    (file,) = (
        f for f in (tmp_path / "maps").rglob("*[sS]hift*.nii*") if "std" not in f.name.lower()
    )
    np.testing.assert_allclose(
        np.sort(nibabel.load(file).get_fdata(), None), np.sort(maps["shift_hz"], None)
    )


def test_a_changed_function_is_not_taken_for_the_first(tmp_path):
    coverblip.dictionary(spec_of(lambda **named: decay(**named)), tmp_path / "atoms.zarr")
    with pytest.raises(coverblip.InputError, match="other inputs"):
        coverblip.dictionary(spec_of(lambda **named: decay(**named) ** 2), tmp_path / "atoms.zarr")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (spec_of(lambda t2_star_ms: t2_star_ms), "does not fit the grid"),
        (spec_of(lambda **named: decay(**named)[1:]), "returned the shape"),
        (spec_of(lambda **named: decay(**named) * np.nan), "NaN or infinity for t2_star_ms = "),
        (spec_of(decay, {"pd": [1, 2]}), "cannot name a parameter"),
        (spec_of(decay, {"../x": [1, 2]}), "cannot name a parameter"),
        (spec_of(decay, {"width": [1, 2], "width_std": [1, 2]}), "cannot name a parameter"),
        (spec_of(decay, {"width": [1, 2], "Width": [1, 2]}), "only in case"),
        ({"sequence": {"model": decay, "te_ms": 2}, "grid": GRID}, "no effect"),
    ],
)
def test_faulty_models_are_refused(spec, message):
    with pytest.raises(coverblip.InputError, match=message):
        read_spec(spec)
