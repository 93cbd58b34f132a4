"""Every store on S3, with a server that fails, and credentials that must stay secret."""

import itertools
import logging
import traceback

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist import Cluster, InputError, RunError
from coverblip_dist.errors import DamagedError, without_credentials
from coverblip_dist.formats.arrays.named import open_array
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.writer import writing
from tests.support.processes import hiding
from tests.support.raw_files import write_bart
from tests.support.s3 import KEY, SECRET, assert_a_batch_runs_in
from tests.support.stored import random_maps, store_result


def assert_secret(text):
    assert KEY not in text and SECRET[-12:] not in text


def test_a_batch_needs_no_disk(study, s3, caplog):
    caplog.set_level(logging.INFO)
    assert_a_batch_runs_in(f"{s3.url}/a b ü", s3.files, study)
    dictionary = f"{s3.url}/a b ü/out/dictionary.zarr"
    coverblip_dist.edit(dictionary, remove="t1_ms > 3000")
    assert coverblip_dist.info(dictionary)["atoms"] < coverblip_dist.info(study.dictionary)["atoms"]
    stored = s3.contents()
    assert not [name for name in stored if "scratch" in name]
    assert_secret(caplog.text + b"".join(stored.values()).decode("latin-1"))


def test_files_of_arrays_come_with_their_companions_and_are_renewed(s3, tmp_path):
    for value in (1, 2):
        write_bart(tmp_path / "a", np.full((2, 3), value), [0, 1])
        np.savez(tmp_path / "b.npz", x=[0], y=[value])
        s3.files.put(f"{tmp_path}/", s3.url, recursive=True)
        for name in ("a", "a.cfl", "a.hdr", "b.npz:y"):
            with open_array(f"{s3.url}/{name}") as array:
                assert (array[...] == value).all()
    with pytest.raises(InputError, match=f"^{s3.url}/c.h5: there is no such file"):
        coverblip_dist.import_scan(f"{s3.url}/c.h5", tmp_path / "c.zarr")


def test_passing_errors_are_ridden_out(s3):
    faults = {3: (503, "SlowDown"), 7: (500, "InternalError"), 40: (503, "ServiceUnavailable")}
    requests, chunk_reads = itertools.count(), itertools.count()

    def fault(request):
        is_chunk_read = request["REQUEST_METHOD"] == "GET" and "/c/" in request["PATH_INFO"]
        if is_chunk_read and next(chunk_reads) == 1:
            return "cut"
        return faults.pop(next(requests), None)

    s3.fault, maps = fault, random_maps((1, 5, 7))
    result = coverblip_dist.Result(store_result(f"{s3.url}/a.zarr", maps))
    for name, values in maps.items():
        np.testing.assert_array_equal(result[name], values)
    assert not faults and next(chunk_reads) > 2 * len(maps)


def test_a_lasting_failure_is_a_clear_error_and_the_run_resumes(study, s3, caplog):
    caplog.set_level(logging.INFO)
    checkpoints = []

    def fault(request):
        if request["REQUEST_METHOD"] == "PUT" and request["PATH_INFO"].endswith("checkpoint"):
            checkpoints.append(request)
        return (403, "InvalidAccessKeyId") if len(checkpoints) > 2 else None

    s3.fault = fault
    with pytest.raises(RunError, match="the object store failed") as caught:
        study.reconstruct(f"{s3.url}/a.zarr")
    assert_secret("".join(traceback.format_exception(caught.value)) + caplog.text)
    s3.fault = lambda request: None
    assert not coverblip_dist.info(f"{s3.url}/a.zarr")["complete"]
    study.assert_undisturbed(study.reconstruct(f"{s3.url}/a.zarr"))
    assert "Resuming" in caplog.text


def test_an_unreadable_chunk_is_told_from_a_missing_or_damaged_one(s3):
    result = coverblip_dist.Result(store_result(f"{s3.url}/a.zarr", random_maps((1, 5, 7))))
    s3.files.rm(f"{s3.url}/a.zarr/pd/c/0/1/0")
    s3.files.pipe_file(f"{s3.url}/a.zarr/fit/c/0/1/0", b"something else")
    for name, cause in (("pd", "missing"), ("fit", "damaged")):
        with pytest.raises(DamagedError, match=cause):
            result[name]
    s3.fault = lambda request: (403, "AccessDenied") if "/c/" in request["PATH_INFO"] else None
    with pytest.raises(RunError, match="object store failed") as caught:
        result["t1_ms"]
    assert_secret("".join(traceback.format_exception(caught.value)))


def test_of_two_drivers_the_later_wins(study, s3, processes):
    target, first, second = f"{s3.url}/a.zarr", [], []

    def fault(request):
        if request["PATH_INFO"].endswith("/atom/0") and not first:
            first.append(request)  # its write waits here while the second driver runs
            second.append(study.reconstruct(target))

    s3.fault = fault
    processes.driver(*study.command(target)).ends(1, "another run")
    study.assert_undisturbed(second[0])


def test_nothing_but_the_target_is_replaced(s3):
    mine = {f"{s3.url}/{name}": b"mine" for name in ("a.zarr.txt", "a.zarr2/x", "b.zarr/x", "c")}
    s3.files.pipe(mine)
    refusals = [
        (f"{s3.url}/b.zarr", False, "not a coverblip store"),
        (f"{s3.url}/c", False, "not a coverblip store"),
        (f"{s3.url}/b.zarr", True, "not a coverblip store"),
        (f"{s3.url}/c", True, "not a coverblip store"),
        *((f"{s3.url}{end}", True, "whole bucket") for end in ("/", "//", "/.", "/a/..")),
        *((start + s3.url[5:], True, "whole bucket") for start in ("s3a://", "S3://", "s3:///")),
        (f"simplecache::{s3.url}", True, "options"),
        (f"{s3.url}/*.zarr", True, "cannot hold"),
        (f"{s3.url}-absent/a.zarr", False, "bucket does not exist"),
    ]
    for url, overwrite, cause in refusals:
        with pytest.raises(InputError, match=cause), writing(ResultStore, url, {}, overwrite):
            pass
    for rank in (1, 2):
        with writing(ResultStore, f"{s3.url}/a.zarr", {"rank": rank}, overwrite=True) as writer:
            writer.finish()
    assert s3.files.cat(list(mine)) == {name[5:]: data for name, data in mine.items()}


@pytest.mark.parametrize("denied", ["all", "in bulk"])
def test_a_denied_delete_is_an_error(s3, denied):
    url = store_result(f"{s3.url}/a.zarr", random_maps((1, 5, 7)))
    before = s3.contents()

    def fault(request):
        if request["QUERY_STRING"].startswith("delete"):
            return 200, "AccessDenied"  # as S3 answers when it refuses each key
        if request["REQUEST_METHOD"] == "DELETE" and denied == "all":
            return 403, "AccessDenied"

    s3.fault = fault
    with pytest.raises(RunError, match="denied"), writing(ResultStore, url, {}, overwrite=True):
        pass
    assert s3.contents() == before if denied == "all" else not coverblip_dist.info(url)["complete"]
    s3.fault = lambda request: None
    with writing(ResultStore, url, {}, overwrite=True) as writer:
        writer.finish()
    assert len(s3.contents()) == 1


def test_workers_need_no_shared_disk(study, s3, processes, tmp_path_factory, tmp_path):
    _, address = processes.scheduler()
    worker = processes.worker(address, prefix=hiding(tmp_path_factory.getbasetemp()))
    cluster = Cluster(scheduler=address)
    with pytest.raises(RunError, match=r"A worker does not see .*S3"):
        study.reconstruct(tmp_path / "local.zarr", cluster=cluster)
    sources = {"scan": study.raw[1], "dictionary": study.spec}
    study.assert_undisturbed(study.reconstruct(f"{s3.url}/a.zarr", **sources, cluster=cluster))
    assert_secret(worker.log)


URLS = [f"s3://{KEY}:{SECRET}@bucket/a.zarr", f"s3://bucket/a.zarr?key={KEY}&secret={SECRET}"]


@pytest.mark.parametrize("url", URLS, ids=["user", "query"])
def test_credentials_typed_into_a_url_are_refused_and_not_repeated(study, s3, tmp_path, url):
    target, requests = tmp_path / "a.zarr", []
    s3.fault = requests.append
    calls = [
        lambda: coverblip_dist.info(url),
        lambda: study.reconstruct(url),
        lambda: study.reconstruct(target, scan=url),
        lambda: study.reconstruct(target, dictionary=url),
        lambda: study.reconstruct(target, b1_map=url),
        lambda: coverblip_dist.import_scan(study.raw[1], target, coil_maps=url),
        lambda: coverblip_dist.dictionary(study.spec, target, basis=url),
        lambda: coverblip_dist.match(url, study.dictionary, target),
        lambda: coverblip_dist.export(study.results[1], url),
        lambda: coverblip_dist.batch(url, study.dictionary, target),
    ]
    for call in calls:
        with pytest.raises(InputError) as caught:
            call()
        assert_secret(repr(caught.value) + "".join(traceback.format_exception(caught.value)))
    assert not requests and not list(tmp_path.iterdir())


def test_usage_errors_hide_credentials_but_not_ordinary_names(coverblip, s3):
    assert_secret(coverblip("info", "a.zarr", URLS[0], status=2).stderr)
    for text in ("s3://bucket/me@3T/a.zarr", "tcp://host:8786", "/data/a@b?.npz", r"C:/a@b/c"):
        assert without_credentials(text) == text
