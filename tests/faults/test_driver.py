"""The driver is killed, interrupted, out of disk or not alone."""

import errno
import os
import shutil
import signal
from ipaddress import ip_address
from pathlib import Path

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist import InputError, Result
from coverblip_dist.stores.kinds import open_store
from tests.support.processes import IDLE, contents, hiding, is_alive, wait_until

CHECKPOINT = "checkpoint$"


def listening(driver):
    family = [driver, *driver.children(recursive=True)]
    sockets = [socket for process in family for socket in process.net_connections("inet")]
    return [ip_address(socket.laddr.ip) for socket in sockets if not socket.raddr]


def assert_unfinished(target):
    with pytest.raises(InputError, match=r"unfinished|not a coverblip store"):
        open_store(target)


@pytest.mark.parametrize(
    ("verb", "most_files"), [("dictionary", 12), ("import", 9), ("reconstruct", 30)]
)
def test_sigkill_at_random_moments(study, processes, tmp_path, verb, most_files):
    target = tmp_path / "a.zarr"
    source = {"dictionary": study.spec, "import": study.raw[2]}.get(verb)
    command = (verb, source, target) if source else study.command(target, 2)
    for count in np.random.default_rng(1).integers(2, most_files, size=2):
        driver = processes.paused_driver(r"a\.zarr", count, *command)
        driver.kill()
        driver.wait()
        assert_unfinished(target)
    assert "Resuming" in driver.log
    if verb == "reconstruct":
        study.assert_undisturbed(study.reconstruct(target, 2))
    else:
        job = coverblip_dist.dictionary if verb == "dictionary" else coverblip_dist.import_scan
        made = {"dictionary" if verb == "dictionary" else "scan": job(source, target)}
        study.assert_undisturbed(study.reconstruct(tmp_path / "result.zarr", 2, **made))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_with_advice(study, processes, tmp_path, number):
    driver = processes.paused_driver(CHECKPOINT, 3, *study.command(tmp_path / "a.zarr", 2))
    assert not listening(driver)
    driver.send_signal(number)
    driver.proceed().ends(1, "run the same command again")
    assert_unfinished(tmp_path / "a.zarr")
    study.assert_undisturbed(study.reconstruct(tmp_path / "a.zarr", 2))


@pytest.mark.parametrize("ending", ["SIGKILL", "Ctrl-C"])
def test_local_workers_keep_to_loopback_and_end_with_the_driver(study, processes, tmp_path, ending):
    command = study.command(tmp_path / "a.zarr")
    driver = processes.paused_driver(CHECKPOINT, 2, *command, "--workers", 1)
    addresses, children = listening(driver), driver.children(recursive=True)
    assert children and addresses
    assert all(address.is_loopback for address in addresses)
    if ending == "SIGKILL":
        driver.kill()
        driver.wait()
    else:
        os.killpg(driver.pid, signal.SIGINT)  # a terminal signals the workers too
        driver.ends(1, "run the same command again")
    study.assert_undisturbed(study.reconstruct(tmp_path / "a.zarr"))
    wait_until(lambda: not any(map(is_alive, children)))


def test_a_second_driver_is_refused_and_the_first_goes_on(study, processes, tmp_path):
    first = processes.paused_driver(CHECKPOINT, 2, *study.command(tmp_path / "a.zarr"))
    for overwrite in (False, True):
        with pytest.raises(InputError, match="another run is writing"):
            study.reconstruct(tmp_path / "a.zarr", overwrite=overwrite)
    first.proceed().ends()
    study.assert_undisturbed(tmp_path / "a.zarr")


def test_changed_inputs_are_refused_and_the_work_is_kept(study, processes, tmp_path):
    raw, target = shutil.copy(study.raw[1], tmp_path), tmp_path / "a.zarr"
    shutil.copy(study.spec.with_name("schedule.csv"), tmp_path)
    spec = shutil.copy(study.spec, tmp_path)
    inputs = {"scan": raw, "dictionary": spec}
    processes.paused_driver(CHECKPOINT, 2, *study.command(target, **inputs)).stop()
    before = contents(target)

    arrays = study.experiments[1].arrays
    np.savez(raw, **{**arrays, "kspace": arrays["kspace"].conj()})
    with pytest.raises(InputError, match=r"unfinished result .*\(scan changed\)"):
        study.reconstruct(target, **inputs)
    shutil.copy(study.raw[1], raw)
    with (tmp_path / "schedule.csv").open("a") as schedule:
        schedule.write("10,0\n")
    with pytest.raises(InputError, match=r"\(dictionary changed\)"):
        study.reconstruct(target, **inputs)
    shutil.copy(study.spec.with_name("schedule.csv"), tmp_path)
    with pytest.raises(InputError, match=r"\(pd changed\)"):
        study.reconstruct(target, **inputs, pd="real")

    assert contents(target) == before
    study.assert_undisturbed(study.reconstruct(target, **inputs))


@pytest.fixture
def small_disk(processes, tmp_path):
    """A file system of 4 MiB, mounted in a namespace of the test's own."""
    holder = processes.start(*hiding(tmp_path), *IDLE).paused()
    return Path(f"/proc/{holder.pid}/root{tmp_path}")


def fill(disk):
    with pytest.raises(OSError) as caught:
        (disk / "filler").write_bytes(bytes(2**23))
    assert caught.value.errno == errno.ENOSPC


def test_a_disk_that_fills_up_costs_no_work(study, processes, small_disk):
    target = small_disk / "a.zarr"
    # Not at a checkpoint, which frees enough room to go on.
    driver = processes.paused_driver("/atom/", 3, *study.command(target))
    fill(small_disk)
    driver.proceed().ends(1, "The disk is full")
    assert_unfinished(target)
    (small_disk / "filler").unlink()
    assert list(target.rglob("checkpoint"))
    study.assert_undisturbed(study.reconstruct(target))


def test_overwriting_on_a_full_disk_keeps_the_old_result(study, small_disk):
    target = shutil.copytree(study.results[1].location, small_disk / "a.zarr")
    fill(small_disk)
    with pytest.raises(OSError, match="No space"):
        study.reconstruct(target, overwrite=True)
    assert Result(target) == study.results[1]
