"""Building dictionaries: their content, rank, estimate, refusals and resumption."""

import json
import logging
import re
import tracemalloc

import numpy as np
import pytest
import zarr

from coverblip_dist import Cluster, InputError, dictionary, export, info, match
from coverblip_dist.pipelines.dictionary import sources as dictionary_sources
from coverblip_dist.stores.dictionary import DictionaryStore
from coverblip_dist.stores.files.folder import Folder
from tests.support.dictionaries import AXES, arrays, content, files, small_shards, spec, write_spec
from tests.support.matching import FRAMES, bssfp, grid, leading_basis, noise, table

ONE_THREAD = Cluster(threads_per_worker=1)


def energy_lost(fingerprints, basis):
    unit = fingerprints / np.linalg.norm(fingerprints, axis=1, keepdims=True)
    return np.sum(np.abs(unit - unit @ basis.conj() @ basis.T) ** 2, axis=1)


def decay(rate_per_s, shift_hz):
    return np.exp(np.outer(2j * np.pi * shift_hz - rate_per_s, np.arange(40) * 0.01))


def test_full_rank_holds_every_atom_of_the_grid_once(tmp_path):
    with small_shards(600_000):
        made = dictionary(spec(), tmp_path / "d.zarr", rank="full")
    fingerprints, columns = content(made)
    facts = info(made)
    assert (facts["atoms"], facts["frames"], facts["rank"]) == (21 * 17 * 11, FRAMES, FRAMES)
    assert facts["shards"] > 3
    np.testing.assert_array_equal(table(columns), table(grid(**AXES)))
    np.testing.assert_allclose(fingerprints, bssfp(**columns), atol=2e-5)


def test_blocks_and_shards_do_not_change_the_atoms(tmp_path, monkeypatch):
    whole = content(dictionary(spec(), tmp_path / "one.zarr", rank="full"))[0]
    monkeypatch.setattr(dictionary_sources, "BLOCK_ATOMS", 390)
    with small_shards(1_500_000):
        pieces = content(dictionary(spec(), tmp_path / "ten.zarr", rank="full"))[0]
    np.testing.assert_array_equal(pieces, whole)


def test_t2_above_t1_is_left_out_of_every_shard(tmp_path):
    axes = {"t1_ms": np.arange(50.0, 400, 10), "t2_ms": np.arange(20.0, 600, 10), "b0_hz": [3.0]}
    with small_shards(30_000):
        made = dictionary(spec(**axes), tmp_path / "d.zarr", rank=6)
    wanted = table(grid(**axes))
    np.testing.assert_array_equal(table(content(made)[1]), wanted[wanted[:, 1] <= wanted[:, 0]])


def test_the_reported_loss_is_that_of_other_atoms_and_near_the_best(tmp_path):
    axes = AXES | {"b0_hz": np.linspace(-15, 15, 61)}
    made = dictionary(spec(**axes), tmp_path / "d.zarr", rank=9)
    reported, atoms = info(made)["compression"], bssfp(**grid(**axes))
    lost = energy_lost(atoms, DictionaryStore.open(made).basis())
    assert reported["fitted_atoms"] + reported["checked_atoms"] < len(atoms) / 4
    assert reported["energy_lost"] == pytest.approx(lost.mean(), rel=0.15)
    assert lost.max() / 2 < reported["worst_energy_lost"] < lost.max() * 1.001
    assert lost.mean() < 1.03 * energy_lost(atoms, leading_basis(atoms, 9)).mean()


@pytest.mark.parametrize("energy", [0.99, 0.9999, None])
def test_the_chosen_rank_is_the_least_that_keeps_the_energy(tmp_path, energy):
    basis = DictionaryStore.open(dictionary(spec(), tmp_path / "d.zarr", energy=energy)).basis()
    atoms, allowed = bssfp(**grid(**AXES)), 1 - (energy or 0.99999)
    assert energy_lost(atoms, basis).mean() <= allowed < energy_lost(atoms, basis[:, :-1]).mean()


@pytest.mark.parametrize("rank", [3, None])
def test_a_complex_dictionary_of_rank_3_with_a_mean_loses_nothing(tmp_path, rank):
    random = np.random.default_rng(0)
    atoms = (noise(random, (300, 3)) + np.array([4, 2j, 1])) @ noise(random, (3, 31))
    made = dictionary({"fingerprints": atoms, "k": np.arange(300)}, tmp_path / "d", rank=rank)
    assert info(made)["rank"] == 3
    np.testing.assert_allclose(content(made)[0], atoms, atol=2e-5)


@pytest.mark.parametrize("rank", [8, "full"])
def test_atoms_that_are_real_up_to_a_phase_are_stored_real_and_keep_it(tmp_path, rank):
    source = arrays(grid(t1_ms=AXES["t1_ms"], t2_ms=AXES["t2_ms"]))
    source["fingerprints"] = atoms = source["fingerprints"] * np.exp(0.4j)
    made = dictionary(source, tmp_path / "d.zarr", rank=rank)
    assert not DictionaryStore.open(made).shards[0]["is_complex"]
    maps = match((atoms[:35] * 2 * np.exp(0.7j)).T.reshape(-1, 5, 7), made, tmp_path / "r.zarr")
    np.testing.assert_array_equal(maps["t2_ms"].ravel(), source["t2_ms"][:35])
    np.testing.assert_allclose(maps["pd"], 2 * np.exp(0.7j), rtol=1e-3)


def test_the_uncompressed_dictionary_is_never_in_memory(tmp_path, monkeypatch):
    def long_decay(rate_per_s, gain):
        return gain[:, None] * np.exp(-np.outer(rate_per_s, np.arange(250) * 0.01))

    axes = {"rate_per_s": np.linspace(1, 9, 1000), "gain": np.linspace(1, 2, 150)}
    source = {"sequence": {"model": long_decay}, "grid": axes}
    dictionary(spec(), tmp_path / "compiled.zarr", rank=4)
    monkeypatch.setattr(dictionary_sources, "BLOCK_ATOMS", 4000)
    tracemalloc.start()
    try:
        dictionary(source, tmp_path / "d.zarr", rank=4, cluster=ONE_THREAD)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 150_000 * 250 * 8 / 3


def test_worker_processes_build_the_same_store_even_from_a_local_function(tmp_path):
    source = {"sequence": {"model": lambda t1_ms, t2_ms, b0_hz: bssfp(t1_ms, t2_ms, b0_hz)}}
    source["grid"] = AXES
    with small_shards():
        here = dictionary(source, tmp_path / "a.zarr", rank=8)
        there = dictionary(source, tmp_path / "b.zarr", rank=8, cluster=Cluster(workers=2))
    np.testing.assert_allclose(content(there)[0], content(here)[0], atol=1e-5)
    assert info(there)["shards"] == info(here)["shards"] > 8


def test_the_estimate_comes_before_the_work_and_tells_the_size(tmp_path, caplog):
    events = []

    def model(**axes):
        events.append((len(axes["shift_hz"]), caplog.text))
        return decay(**axes)

    axes = {"rate_per_s": np.linspace(1, 30, 200), "shift_hz": np.linspace(-9, 9, 100)}
    with caplog.at_level(logging.INFO, "coverblip_dist"):
        dictionary({"sequence": {"model": model}, "grid": axes}, tmp_path / "d", rank=10)
    assert sum(count for count, said in events if "20,000 atoms" in said) == 20_000
    size = float(re.search(r"([\d.]+)MiB in 1 shard, roughly \d+ s", caplog.text)[1]) * 2**20
    assert size == pytest.approx(sum(map(len, files(tmp_path / "d").values())), rel=0.05)


def test_the_command_estimates_builds_and_then_does_nothing(tmp_path, coverblip):
    source, target = write_spec(tmp_path / "spec.toml"), tmp_path / "d.zarr"
    assert "3,927 atoms" in coverblip("dictionary", source, target, "--dry-run").stdout
    assert list(tmp_path.iterdir()) == [source]
    coverblip("dictionary", source, target, "--rank", 7)
    before = files(target)
    dictionary(source, target, rank=7)
    assert (
        "--overwrite" in coverblip("dictionary", source, target, "--rank", "full", status=2).stderr
    )
    assert files(target) == before
    facts = json.loads(coverblip("info", target, "--json").stdout)
    assert (facts["kind"], facts["complete"], facts["rank"]) == ("dictionary", True, 7)


def test_a_grid_beyond_any_disk_is_refused_and_leaves_nothing(tmp_path):
    axis = np.linspace(1, 2, 1000)
    huge = spec(t1_ms=1000 * axis, t2_ms=100 * axis, b0_hz=axis, b1=axis / 2)
    with pytest.raises(InputError, match=r"1,000,000,000,000 atoms need at least .* of disk"):
        dictionary(huge, tmp_path / "d.zarr")
    assert not list(tmp_path.iterdir())


def test_a_refusal_for_the_chosen_rank_keeps_the_store_it_would_replace(tmp_path, monkeypatch):
    dictionary(spec(), tmp_path / "d.zarr", rank=2)
    before = files(tmp_path / "d.zarr")
    monkeypatch.setattr(Folder, "free_bytes", lambda _: 300_000)
    with pytest.raises(InputError, match="of disk"):
        dictionary(spec(), tmp_path / "d.zarr", overwrite=True)
    assert files(tmp_path / "d.zarr") == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "not a rank"),
        ({"rank": 2.5}, "not a rank"),
        ({"rank": True}, "not a rank"),
        ({"rank": "most"}, "not a rank"),
        ({"rank": FRAMES + 1}, "too few for rank"),
        ({"energy": 99.9}, "between 0 and 1"),
        ({"energy": float("nan")}, "between 0 and 1"),
        ({"energy": 0.9, "rank": 3}, "Drop --rank"),
        ({"select": ":,0"}, "this is a spec"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        dictionary(spec(), tmp_path / "d.zarr", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("shard_bytes", [10**9, 60_000], ids=["one shard", "many shards"])
def test_an_interrupted_build_resumes_by_block(tmp_path, monkeypatch, shard_bytes):
    counts, allowed = [], [np.inf]

    def model(t1_ms, t2_ms, b0_hz):
        if sum(counts) > allowed[0]:
            raise KeyboardInterrupt
        counts.append(len(t1_ms))
        return bssfp(t1_ms, t2_ms, b0_hz)

    def build(name):
        counts.clear()
        source = {"sequence": {"model": model}, "grid": AXES}
        with small_shards(shard_bytes):
            return dictionary(source, tmp_path / name, rank=8, cluster=ONE_THREAD)

    monkeypatch.setattr(dictionary_sources, "BLOCK_ATOMS", 400)
    undisturbed = build("a.zarr")
    allowed[0] = sum(counts) - 1500
    with pytest.raises(KeyboardInterrupt):
        build("b.zarr")
    assert not info(tmp_path / "b.zarr")["complete"]
    with pytest.raises(InputError, match="finished"):
        match(np.ones((FRAMES, 2, 3)), tmp_path / "b.zarr", tmp_path / "r.zarr")
    allowed[0] = np.inf
    resumed = build("b.zarr")
    assert sum(counts) < 1600
    assert DictionaryStore.open(resumed).identity == DictionaryStore.open(undisturbed).identity
    assert not (tmp_path / "b.zarr/scratch").exists()


@pytest.mark.parametrize("shard_bytes", [10**9, 100_000], ids=["one shard", "many shards"])
def test_info_warns_of_aliased_b0_values(tmp_path, shard_bytes):
    with small_shards(shard_bytes):
        aliased = dictionary(spec(b0_hz=[-30, -5, 0, 10]), tmp_path / "a.zarr")  # 1 / TR is 40 Hz
        distinct = dictionary(spec(b0_hz=[-28, -5, 0, 10]), tmp_path / "b.zarr")
    (warning,) = info(aliased)["warnings"]
    assert "another b0_hz, such as -30 and 10" in warning
    assert 40 < int(re.search(r"(\d+)%", warning)[1]) < 60
    assert not info(distinct)["warnings"]


def test_info_warns_of_a_rank_that_is_too_low(tmp_path):
    assert "higher --rank" in info(dictionary(spec(), tmp_path / "d", rank=2))["warnings"][-1]


def test_zero_atoms_are_counted_and_never_matched(tmp_path):
    with small_shards(20_000):
        made = dictionary(spec(b0_hz=[4], b1=[0, 1]), tmp_path / "d.zarr")
    assert "357 atoms have no signal" in " ".join(info(made)["warnings"])
    maps = match(noise(np.random.default_rng(0), (FRAMES, 5, 9)), made, tmp_path / "r.zarr")
    assert (maps["b1"] == 1).all() and np.isfinite(maps["pd"]).all()
    with pytest.raises(InputError, match="are zero"):
        dictionary(spec(b1=[0]), tmp_path / "zero.zarr")


def test_the_names_of_a_custom_model_reach_maps_and_exports(tmp_path):
    axes = {"rate_per_s": np.linspace(1, 30, 30), "shift_hz": np.linspace(-9, 9, 19)}
    made = dictionary({"sequence": {"model": decay}, "grid": axes}, tmp_path / "d.zarr")
    truth = grid(rate_per_s=[3.0, 8, 21], shift_hz=[-7.0, -1, 0, 2, 6])
    maps = match(decay(**truth).T.reshape(-1, 3, 5), made, tmp_path / "r.zarr")
    for store, target in ((made, "d.npz"), (maps, "r.npz"), (maps, "maps")):
        export(store, tmp_path / target)
    written = " ".join(path.name for path in (tmp_path / "maps").rglob("*.nii*")).lower()
    for name, values in truth.items():
        np.testing.assert_array_equal(np.load(tmp_path / "r.npz")[name].ravel(), values)
        np.testing.assert_array_equal(np.unique(np.load(tmp_path / "d.npz")[name]), axes[name])
        assert name.replace("_", "") in written.replace("_", "")


def test_plain_zarr_reads_the_documented_layout(tmp_path):
    with small_shards(1_000_000):
        group = zarr.open_group(dictionary(spec(), tmp_path / "d.zarr", rank=40), mode="r")
    assert len(group.attrs["shards"]) > 1
    for entry in group.attrs["shards"]:
        shard = group["shards"][entry["name"]]
        fingerprints = (shard["unit"][:] * shard["norms"][:][:, None]) @ group["basis"][:].T
        columns = dict(zip(group.attrs["parameter_names"], shard["parameters"][:].T, strict=True))
        np.testing.assert_allclose(fingerprints, bssfp(**columns), atol=5e-3)


@pytest.mark.parametrize("harm", ["flip", "cut", "delete"])
def test_a_damaged_chunk_is_named(tmp_path, harm):
    made = dictionary(spec(), tmp_path / "d.zarr", rank=5)
    (chunk,) = (tmp_path / "d.zarr").glob("shards/*/unit/c/0/0")
    data = chunk.read_bytes()
    chunk.write_bytes(
        data[:999] + (bytes([data[999] ^ 1]) + data[1000:] if harm == "flip" else b"")
    )
    if harm == "delete":
        chunk.unlink()
    with pytest.raises(InputError, match="unit/c/0/0: this chunk is"):
        match(np.ones((FRAMES, 2, 3)), made, tmp_path / "r.zarr")
