"""Workers die, retire, come late or outlive their driver."""

import signal
import socket
from concurrent.futures import Future
from threading import Thread

import pytest
from distributed import Client

from coverblip_dist import Cluster, RunError
from coverblip_dist.runtime.connect import connect
from coverblip_dist.runtime.pool import LIBRARY_BYTES
from tests.support.processes import Processes, contents, wait_until

CHECKPOINT = "checkpoint$"
THIRD_SEARCH = "/atom/", 3


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("scheduler")) as processes:
        _, address = processes.scheduler()
        with Client(address, set_as_default=False) as client:
            yield client


@pytest.fixture
def address(scheduler):
    wait_until(lambda: not scheduler.nthreads())
    return scheduler.scheduler.address


def in_background(study, target, slices, address):
    outcome = Future()

    def run():
        try:
            outcome.set_result(
                study.reconstruct(target, slices, cluster=Cluster(scheduler=address))
            )
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    return outcome


def test_a_killed_local_worker_is_replaced(study, processes, tmp_path):
    command = study.command(tmp_path / "a.zarr")
    driver = processes.paused_driver(CHECKPOINT, 2, *command, "--workers", 2)
    workers = [child for child in driver.children() if "spawn_main" in " ".join(child.cmdline())]
    assert len(workers) == 2
    workers[0].kill()
    driver.proceed().ends()
    study.assert_undisturbed(tmp_path / "a.zarr")


@pytest.mark.parametrize("slices", [1, 2], ids=["within an iteration", "by slice"])
def test_workers_come_late_and_are_all_killed_in_a_task(
    study, processes, address, tmp_path, slices
):
    run = in_background(study, tmp_path / "a.zarr", slices, address)
    processes.worker(address, pause=THIRD_SEARCH).paused().stop()
    assert not run.done()
    processes.worker(address)
    study.assert_undisturbed(run.result(600))


def test_a_retiring_worker_leaves_its_slice_to_the_next(
    study, processes, scheduler, address, tmp_path
):
    run = in_background(study, tmp_path / "a.zarr", 2, address)
    old = processes.worker(address, pause=THIRD_SEARCH).paused()
    scheduler.run(lambda dask_worker: dask_worker.loop.add_callback(dask_worker.close_gracefully))
    wait_until(lambda: not scheduler.nthreads())

    def checkpoints():
        return {path: path.read_bytes() for path in tmp_path.rglob("checkpoint")}

    before = checkpoints()
    old.proceed().wait(600)
    assert checkpoints() == before != {}
    processes.worker(address)
    study.assert_undisturbed(run.result(600))


def test_the_task_of_a_killed_driver_does_not_disturb_its_successor(
    study, processes, address, tmp_path
):
    target = tmp_path / "a.zarr"
    stray = processes.worker(address, pause=THIRD_SEARCH)
    first = processes.driver(*study.command(target, 2), "--scheduler", address)
    stray.paused()
    first.stop()
    second = processes.paused_driver(
        "/atom/", 2, *study.command(target, 2), "--threads-per-worker", 1
    )

    def durable():
        return {name: data for name, data in contents(target).items() if "attempt" not in name}

    before = durable()
    stray.proceed()
    with Client(address, set_as_default=False) as client:
        assert client.submit(abs, -1).result() == 1  # so the worker's one thread is free again
    assert durable() == before
    second.proceed().ends(0, "Resuming")
    study.assert_undisturbed(target)


def test_a_foreign_worker_is_kept_below_its_pause_and_a_bad_result_is_no_hang(processes, address):
    class Unreadable:
        def __reduce__(self):
            return int, ("not a number",)

    processes.worker(address)
    with connect(Cluster(scheduler=address)) as pool:
        assert pool.memory_bytes + LIBRARY_BYTES < 0.8 * 2**31  # Dask's default, of 2 GiB
        with pytest.raises(ValueError, match="not a number"):
            pool.map(lambda _: Unreadable(), [0])


def test_a_scheduler_that_cannot_be_reached_is_a_clear_error(study, coverblip, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tls://127.0.0.1:{server.getsockname()[1]}"
        done = coverblip(*study.command(tmp_path / "a.zarr"), "--scheduler", address, status=2)
    assert "no Dask scheduler answers" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_lost_scheduler_is_a_clear_error(study, processes, tmp_path):
    scheduler, address = processes.scheduler()
    run = in_background(study, tmp_path / "a.zarr", 1, address)
    worker = processes.worker(address, pause=THIRD_SEARCH).paused()
    scheduler.send_signal(signal.SIGKILL)
    with pytest.raises(RunError, match="scheduler was lost"):
        run.result(600)
    worker.stop()
    study.assert_undisturbed(study.reconstruct(tmp_path / "a.zarr"))
