"""Other programs' dictionaries and bases, through the job `dictionary`."""

import h5py
import numpy as np
import pytest
import scipy.io

from coverblip_dist import Cluster, InputError, dictionary, export, info, match
from coverblip_dist.formats.dictionaries.fingerprints import FingerprintFile
from coverblip_dist.pipelines.dictionary import sources as dictionary_sources
from coverblip_dist.stores.dictionary import DictionaryStore
from tests.support.dictionaries import content, small_shards, spec
from tests.support.matching import FRAMES, bssfp, grid, leading_basis, noise, table

AXES = {
    "t1_ms": np.arange(400.0, 1700, 200),
    "t2_ms": np.arange(40, 130, 20),
    "b0_hz": [-4, 2, 7],
}
T1, T2, B0 = AXES.values()
COLUMNS = grid(**AXES)
ATOMS = bssfp(**COLUMNS)
CUBE = ATOMS.reshape(7, 5, 3, FRAMES)
FLAT_T1, FLAT_T2, FLAT_B0 = COLUMNS.values()


def save(path, arrays):
    if path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update({f"mrf/{name}": values for name, values in arrays.items()})
    else:  # MATLAB v7.3: column-major, with pairs for complex numbers
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, values in arrays.items():
                values = np.ascontiguousarray(np.atleast_2d(values).T)
                pair = [("real", "f4"), ("imag", "f4")]
                file[name] = values.view(pair) if values.dtype == np.complex64 else values
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    return path


LAYOUTS = {
    "ours": ({"fingerprints": ATOMS, **COLUMNS}, {}),
    "frames first, in seconds": (
        {"D": ATOMS.T, "T1": FLAT_T1 / 1000, "T2": FLAT_T2 / 1000, "B0": FLAT_B0},
        {},
    ),
    "grid axes": ({"dict": CUBE, "b0_hz": B0, "T2list": T2, "T1list": T1, "tr": 25.0}, {}),
    "axes of a grid, frames first": ({"dict": np.moveaxis(CUBE, -1, 0), **AXES}, {}),
    "meshes": ({"dict": CUBE, **{n: v.reshape(7, 5, 3) for n, v in COLUMNS.items()}}, {}),
    "a table": (
        {"signals": ATOMS, "lut": table(COLUMNS)},
        {"parameters": {name: f"lut[{k}]" for k, name in enumerate(AXES)}},
    ),
    "typed axes, one falling, and a spare axis": (
        {"all": np.stack([0 * CUBE, CUBE[::-1]], axis=-1)},
        {
            "parameters": {"t1_ms": "1600:-200:400", "t2_ms": "40:20:120", "b0_hz": "-4, 2, 7"},
            "select": "...,1",
        },
    ),
}


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".mat73", ".h5"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_format_gives_the_same_atoms(tmp_path, monkeypatch, layout, suffix):
    monkeypatch.setattr(dictionary_sources, "BLOCK_ATOMS", 12)
    arrays, options = LAYOUTS[layout]
    source = save(tmp_path / f"theirs{suffix}", arrays)
    atoms, columns = content(dictionary(source, tmp_path / "d.zarr", rank="full", **options))
    order = np.lexsort([columns[name] for name in reversed(AXES)])
    assert columns.keys() == AXES.keys()
    for name in AXES:
        np.testing.assert_allclose(columns[name][order], COLUMNS[name], rtol=1e-6)
    np.testing.assert_allclose(atoms[order], ATOMS, atol=1e-6)


def test_an_export_imports_again(tmp_path):
    export(dictionary(spec(**AXES), tmp_path / "a.zarr", rank="full"), tmp_path / "a.npz")
    again = content(dictionary(tmp_path / "a.npz", tmp_path / "b.zarr", rank="full"))
    np.testing.assert_array_equal(table(again[1]), table(COLUMNS))
    np.testing.assert_allclose(again[0], ATOMS, atol=2e-5)


def test_a_file_is_read_in_blocks_and_resumes_by_block(tmp_path, monkeypatch):
    source, read, blocks = save(tmp_path / "d.h5", LAYOUTS["ours"][0]), FingerprintFile.read, []

    def watched(file, block):
        blocks.append(file.block_size(block))
        if len(blocks) == 11 + 8:  # a pass for the basis, then seven blocks
            raise KeyboardInterrupt
        return read(file, block)

    monkeypatch.setattr(dictionary_sources, "BLOCK_ATOMS", 10)
    monkeypatch.setattr(FingerprintFile, "read", watched)
    options = {"rank": "full", "cluster": Cluster(threads_per_worker=1)}
    with small_shards(30_000), pytest.raises(KeyboardInterrupt):
        dictionary(source, tmp_path / "d.zarr", **options)
    made = dictionary(source, tmp_path / "d.zarr", **options)
    assert max(blocks) == 10 and len(blocks) == 11 + 8 + 4
    atoms, columns = content(made)
    np.testing.assert_allclose(atoms, bssfp(**columns), atol=1e-6)
    assert len(atoms) == len(ATOMS)


@pytest.mark.parametrize("form", ["columns", "rows", "coefficients", "real rows"])
def test_a_foreign_basis_is_kept_so_that_its_coefficient_images_match(tmp_path, form):
    columns = grid(t1_ms=T1, t2_ms=T2) if form == "real rows" else COLUMNS
    atoms = bssfp(**columns)
    basis = leading_basis(atoms, 9) * np.exp(1j * np.arange(9))
    given = basis.T.reshape(1, 9, FRAMES) if form == "rows" else basis
    source = {"fingerprints": atoms @ basis.conj() if form == "coefficients" else atoms, **columns}
    file = save(tmp_path / "basis.mat", {"V": given})
    made = dictionary(source, tmp_path / "d.zarr", basis=file)
    np.testing.assert_allclose(DictionaryStore.open(made).basis(), basis, atol=1e-6)
    for pd, scale in (("complex", 3 * np.exp(0.7j)), ("real", 3)):
        images = (scale * atoms[:35] @ basis.conj()).T.reshape(9, 5, 7)
        maps = match(images, made, tmp_path / pd, pd=pd)
        for name, values in columns.items():
            np.testing.assert_array_equal(maps[name].ravel(), values[:35])
        np.testing.assert_allclose(maps["pd"], scale, rtol=1e-4)


BASIS = leading_basis(ATOMS, 12)


def test_coefficients_in_matlabs_convention(tmp_path):
    file = save(tmp_path / "d.mat", {"D": ATOMS @ BASIS.conj(), **COLUMNS})
    with pytest.raises(InputError, match="--conjugate-basis"):
        dictionary(f"{file}:D", tmp_path / "d.zarr", basis=BASIS.conj())
    made = dictionary(f"{file}:D", tmp_path / "d.zarr", basis=BASIS.conj(), conjugate_basis=True)
    maps = match(ATOMS[:35].T.reshape(FRAMES, 5, 7), made, tmp_path / "maps.zarr")
    for name, values in COLUMNS.items():
        np.testing.assert_array_equal(maps[name].ravel(), values[:35])


def test_a_basis_that_fits_either_way_is_told(tmp_path, caplog):
    columns = grid(t1_ms=T1, t2_ms=T2)
    atoms = bssfp(**columns)
    basis = leading_basis(atoms, 5) * np.exp(1j * np.arange(5))
    dictionary({"fingerprints": atoms, **columns}, tmp_path / "d.zarr", basis=basis)
    assert "--conjugate-basis" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": BASIS * np.arange(12, 0, -1)}, "not orthonormal"),
        ({"basis": BASIS * np.nan}, "not orthonormal"),
        ({"basis": BASIS.conj()}, "conjugate"),
        ({"basis": np.eye(FRAMES + 1)[:, :5]}, "61 frames and the dictionary 60"),
        ({"basis": leading_basis(ATOMS, FRAMES)[:, -4:]}, "loses 100%"),
        ({"basis": BASIS, "rank": 13}, "12 components"),
    ],
)
def test_a_wrong_basis_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        dictionary(spec(**AXES), tmp_path / "d.zarr", **options)
    assert not list(tmp_path.iterdir())


def spoiled(values, index, value):
    values = values.copy()
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"dict": ATOMS}, "--parameter"),
        ({"dict": ATOMS, "lut": table(COLUMNS)}, r"TABLE\[0\]"),
        ({"dict": ATOMS, **AXES}, "do not describe"),
        ({"dict": ATOMS, **COLUMNS, "t2_ms": FLAT_T2[1:]}, r"t2_ms \(104,\)"),
        ({"dict": CUBE[:5, :, 0], "t1": T1[:5], "t2": T2}, "order of the axes"),
        ({"dict": ATOMS[:FRAMES], "t1": FLAT_T1[:FRAMES]}, "first or last"),
        ({"dict": ATOMS, "t1": FLAT_T1 / 30}, "seconds or milliseconds"),
        ({"dict": ATOMS, "t1_ms": FLAT_T1 / 1000}, "as if it were in seconds"),
        ({"dict": ATOMS, "t1_s": FLAT_T1}, "as if it were in milliseconds"),
        ({"dict": ATOMS, "t1": FLAT_T1, "b1": FLAT_T1}, "nominal"),
        ({"dict": ATOMS, "t1": FLAT_T1, "t2": FLAT_T2 / 30}, "different units"),
        ({"dict": ATOMS, "t1_ms": FLAT_T1, "T1": FLAT_T1}, "could each be t1_ms"),
        ({"dict": ATOMS, "t1_ms": spoiled(FLAT_T1, 4, np.nan)}, "t1_ms holds NaN"),
        ({"dict": ATOMS, "pd": FLAT_T1}, "pd"),
        ({"dict": spoiled(ATOMS, (9, 3), np.inf), **COLUMNS}, "atom 9"),
        ({"dict": ATOMS[0], "t1_ms": 500}, r"\(atom, frame\)"),
        ({"dict": ATOMS.astype(object), **COLUMNS}, "never loaded"),
    ],
)
def test_bad_or_ambiguous_files_are_refused(tmp_path, arrays, message):
    source = save(tmp_path / "theirs.npz", arrays)
    with pytest.raises(InputError, match=message) as refusal:
        dictionary(source, tmp_path / "d.zarr")
    assert "theirs.npz" in str(refusal.value)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".mat73", ".h5"])
def test_a_truncated_file_is_refused(tmp_path, suffix):
    source = save(tmp_path / f"theirs{suffix}", LAYOUTS["ours"][0])
    source.write_bytes(source.read_bytes()[:20_000])
    with pytest.raises(InputError, match="truncated"):
        dictionary(source, tmp_path / "d.zarr")


def test_an_old_matlab_file_that_cannot_be_loaded_is_refused_first(tmp_path):
    arrays = {"dict": np.zeros((40_000, 500), np.uint8), "t1_ms": np.arange(40_000) + 100}
    scipy.io.savemat(tmp_path / "big.mat", arrays, do_compression=True)
    with pytest.raises(InputError, match=r"v7\.3.*--memory-limit"):
        dictionary(tmp_path / "big.mat", tmp_path / "d", cluster=Cluster(memory_limit="500MiB"))


def test_holes_in_a_grid_may_hold_nan(tmp_path):
    made = dictionary({"dict": spoiled(CUBE, (0, 4), np.nan), **AXES}, tmp_path / "d.zarr")
    assert "3 atoms have no signal" in " ".join(info(made)["warnings"])


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_of_the_atoms_changes_only_the_proton_density(tmp_path, scale):
    made = dictionary({"fingerprints": ATOMS * scale, **COLUMNS}, tmp_path / "d.zarr")
    maps = match(ATOMS.T.reshape(FRAMES, 7, 15), made, tmp_path / "r.zarr")
    np.testing.assert_array_equal(maps["t2_ms"].ravel(), FLAT_T2)
    np.testing.assert_allclose(maps["pd"] * scale, 1, rtol=1e-3)


def test_two_atoms_that_differ_only_by_conjugation(tmp_path):
    source = {"fingerprints": np.array([[1, 1j], [1, -1j]]), "which": [1, 2]}
    voxel = np.array([1, -1j]) * np.exp(0.7j)
    maps = match(np.tile(voxel[:, None, None], (3, 4)), source, tmp_path / "r.zarr")
    assert (maps["which"] == 2).all()
    np.testing.assert_allclose(maps["pd"], np.exp(0.7j), atol=1e-6)


def test_atoms_with_equal_parameters_are_all_kept(tmp_path):
    atoms = noise(np.random.default_rng(0), (3000, 6))
    with small_shards(30_000):
        made = dictionary({"fingerprints": atoms, "tissue": np.arange(3000) % 2}, tmp_path / "d")
    assert info(made)["atoms"] == 3000
