"""A table of scans: reading it, going on past failures, and the summary."""

import csv
import os
import shutil
import threading

import numpy as np
import pytest

from coverblip_dist import Cluster, InputError, RunError, batch
from coverblip_dist.formats.batches import Entry, read_batch, summary_csv
from coverblip_dist.jobs.reconstruct import ReconstructionRequest
from tests.support.processes import contents
from tests.support.study import ITERATIONS


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def table(folder, text, encoding="utf-8"):
    (folder / "scans.csv").write_bytes(text.encode(encoding))
    return folder / "scans.csv"


def test_a_batch_goes_on_past_a_failure_and_later_does_only_the_rest(study, coverblip, tmp_path):
    shutil.copy(study.raw[1], tmp_path / "good.npz")
    (tmp_path / "cut.npz").write_bytes(study.raw[2].read_bytes()[:5000])
    scans = table(tmp_path, f"name,scan\n,cut.npz\n=1+1,good.npz\nMüller 2,{study.scans[2]}\n")
    out = tmp_path / "out"
    done = coverblip("batch", scans, study.spec, out, "--max-iterations", ITERATIONS, status=2)
    assert "1 of 3 scans failed" in done.stderr
    assert done.stderr.count("Dictionary:") == 1
    rows = summary(out)
    assert [row["name"] for row in rows] == ["cut", "'=1+1", "Müller 2"]
    assert [row["status"] for row in rows] == ["failed", "finished", "finished"]
    assert "cut.npz" in rows[0]["error"] and "still changing" in rows[1]["warnings"]

    before = contents(out)
    del before["summary.csv"]
    shutil.copy(study.raw[2], tmp_path / "cut.npz")
    results = batch(scans, study.spec, out, max_iterations=ITERATIONS)
    assert before.items() < contents(out).items()
    assert summary(out)[1:] == rows[1:]
    assert list(results) == ["cut", "=1+1", "Müller 2"]
    for result in results.values():
        study.assert_undisturbed(result)
    # Machines are asked for only when there is work, and their absence is no fault of a scan.
    options = {"max_iterations": ITERATIONS, "cluster": Cluster(memory_limit="10MiB")}
    assert batch(scans, study.spec, out, **options) == results
    with pytest.raises(InputError, match=r"^--memory-limit"):
        batch(scans, study.dictionary, out, **options, overwrite=True)


def test_a_rows_own_file_takes_precedence(study, tmp_path):
    maps = study.experiments[1].arrays["coil_maps"]
    np.save(tmp_path / "own.npy", 2j * maps)
    scans = table(tmp_path, f"name,scan,coil maps\na,{study.raw[1]},own.npy\nb,{study.raw[1]},\n")
    results = batch(scans, study.dictionary, tmp_path, coil_maps=maps, max_iterations=1)
    np.testing.assert_allclose(2j * results["a"]["pd"], results["b"]["pd"], atol=1e-2)


def test_an_unforeseen_error_stops_only_its_scan(study, tmp_path, monkeypatch):
    run = ReconstructionRequest.run

    def failing(request, writer, pool):
        if writer.store.folder.url.endswith("a.zarr"):
            raise ZeroDivisionError("oops")
        run(request, writer, pool)

    monkeypatch.setattr(ReconstructionRequest, "run", failing)
    scans = table(tmp_path, f"name,scan\na,{study.scans[1]}\nb,{study.scans[1]}\n")
    with pytest.raises(RunError, match="1 of 2"):
        batch(scans, study.dictionary, tmp_path, max_iterations=1)
    assert [row["error"] for row in summary(tmp_path)] == ["ZeroDivisionError: oops", ""]


def test_small_scans_run_side_by_side(study, tmp_path, monkeypatch):
    both, run = threading.Barrier(2), ReconstructionRequest.run

    def meeting(*arguments):
        both.wait(30)
        run(*arguments)

    monkeypatch.setattr(ReconstructionRequest, "run", meeting)
    scans = table(tmp_path, f"name,scan\na,{study.scans[1]}\nb,{study.raw[2]}\n")
    options = {"max_iterations": ITERATIONS, "cluster": Cluster(threads_per_worker=2)}
    for result in batch(scans, study.dictionary, tmp_path, **options).values():
        study.assert_undisturbed(result)


def test_workers_take_whole_scans(study, tmp_path, monkeypatch):
    monkeypatch.setattr(ReconstructionRequest, "run", None)  # in this process only
    scans = table(tmp_path, f"name,scan\na,{study.scans[1]}\nb,{study.raw[2]}\n")
    cluster = Cluster(workers=1, threads_per_worker=2)
    results = batch(scans, study.dictionary, tmp_path, max_iterations=ITERATIONS, cluster=cluster)
    for result in results.values():
        study.assert_undisturbed(result)


def test_a_summary_that_a_spreadsheet_holds_open_does_not_end_the_batch(
    study, tmp_path, monkeypatch
):
    replace = os.replace

    def as_on_windows(source, target):
        if os.path.basename(target) == "summary.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    scans = table(tmp_path, f"name,scan\na,{study.scans[1]}\n")
    assert list(batch(scans, study.dictionary, tmp_path, max_iterations=1)) == ["a"]
    assert "finished" in (tmp_path / "summary-2.csv").read_text("utf-8-sig")


def test_bad_settings_and_targets_are_refused_before_any_scan(study, tmp_path):
    scans = table(tmp_path, "scan\na.npz\n")
    (tmp_path / "summary.csv").write_text("my own notes")
    before = contents(tmp_path)
    for folder, options, cause in [
        (tmp_path, {}, "not as a batch wrote it"),
        (tmp_path, {"overwrite": True}, "not as a batch wrote it"),
        (scans, {}, "is a file"),
        (study.dictionary, {}, "is a store"),
        (tmp_path / "out", {"rank": 99}, "rank"),
        (tmp_path / "out", {"epsilon": -1}, "--epsilon"),
    ]:
        with pytest.raises(InputError, match=cause):
            batch(scans, study.dictionary, folder, **options)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("mark", ",;\t")
def test_a_table_is_read_however_it_was_saved(tmp_path, encoding, mark):
    text = 'Study 7,,,\r\n\r\nName,Scan file,B1 map,Age\r\nZoë,"raw\\é 1.h5",b1.nii,61\r\n'
    text += ",x.mat:k,,\r\n,s3://bucket/y.zarr/,,\r\n"
    entries, warnings = read_batch(table(tmp_path, text.replace(",", mark), encoding), ())
    assert warnings[0] == "the column 'Age' is not used"
    assert ("not Unicode" in warnings[-1]) == (encoding == "cp1252")
    assert entries == [
        Entry("Zoë", f"{tmp_path}/raw/é 1.h5", {"b1_map": f"{tmp_path}/b1.nii"}),
        Entry("x", f"{tmp_path}/x.mat:k", {}),
        Entry("y", "s3://bucket/y.zarr/", {}),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a.npz\nb.npz\n", "no column called scan"),
        ("scan,Scan\na,b\n", "two columns"),
        ("scan,coil_mpas\na,b\n", "Call it coil_maps"),
        ("scan,rank\na,5\n", "scan by scan"),
        ("name,scan\na,\n", "line 2 has no scan"),
        ("scan\n1/a.npz\n2/A.npz\n", "line 3: the name 'A' is taken by line 2"),
        ("scan\ndictionary.npz\n", "taken by the dictionary"),
        ("name,scan\n../a,b\n", "cannot be the name"),
        ("scan\ns3://key:secret@bucket/a.zarr\n", "holds credentials"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_batch(table(tmp_path, text), ["rank"])


def test_no_text_in_a_summary_is_a_formula():
    texts = ["=A1", "+1", "-1", "@SUM(A1)", " =A1", '=a,"b"\nc']
    lines = summary_csv([{"name": text} for text in texts]).decode("utf-8-sig").splitlines(True)
    assert [row["name"] for row in csv.DictReader(lines)] == [f"'{text}" for text in texts]
