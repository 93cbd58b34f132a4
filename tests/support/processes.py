"""Real drivers, schedulers and workers on loopback, which end with the test that started them."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile

import psutil

from tests.conftest import missing

PATIENCE_S = 600
IDLE = ("sh", "-c", "echo paused && read line")
COVERBLIP = (sys.executable, "-m", "coverblip_dist")
SCHEDULER = (sys.executable, "-m", "distributed.cli.dask_scheduler")
WORKER = (sys.executable, "-m", "distributed.cli.dask_worker")
LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


def pausing(pattern, count, module):
    """Stands for `python -m module`; see paused.py."""
    return sys.executable, "-P", Path(__file__).with_name("paused.py"), pattern, count, module


def hiding(folder):
    """A prefix for a command that then sees an empty 4 MiB disk in place of the folder."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"]).returncode:
        missing("mount namespaces cannot be made")
    script = 'mount -t tmpfs -o size=4m none "$0" && exec "$@"'
    return "unshare", "-rm", "sh", "-c", script, folder


def contents(folder):
    """The bytes of every file under a folder, by relative path."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def wait_until(condition, interval_s=0.05):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(interval_s)
    return value


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Process(psutil.Popen):
    """A process in a group of its own, with its standard error kept."""

    def __init__(self, *command, **options):
        self._log = TemporaryFile()  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._log}
        super().__init__([*map(str, command)], start_new_session=True, **pipes, **options)

    @property
    def log(self):
        return os.pread(self._log.fileno(), 2**24, 0).decode()

    def paused(self):
        assert self.stdout.readline() == b"paused\n", self.log
        return self

    def proceed(self):
        self.stdin.close()
        return self

    def ends(self, status=0, saying=""):
        assert self.wait(PATIENCE_S) == status, self.log
        assert saying in self.log, self.log
        assert "Traceback" not in self.log, self.log
        return self

    def stop(self):
        """End it and all that it started."""
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self.__exit__(None, None, None)


class Processes:
    """A context manager that starts processes."""

    def __init__(self, folder):
        self.folder, self._started = folder, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self._started):
            process.stop()

    def start(self, *command, **options):
        self._started.append(Process(*command, **options))
        return self._started[-1]

    def driver(self, *arguments):
        return self.start(*COVERBLIP, *arguments)

    def paused_driver(self, pattern, count, *arguments):
        return self.start(*pausing(pattern, count, "coverblip_dist"), *arguments).paused()

    def scheduler(self):
        """The process and its address."""
        file = self.folder / f"scheduler-{len(self._started)}.json"
        process = self.start(*SCHEDULER, *LOOPBACK, "--port", 0, "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        return process, json.loads(file.read_text())["address"]

    def worker(self, address, *options, prefix=(), pause=None):
        """`pause` is the pattern and count of paused.py."""
        plain = ("--nthreads", 1, "--no-nanny", "--memory-limit", "2GiB")
        worker = pausing(*pause, WORKER[-1]) if pause else WORKER
        return self.start(*prefix, *worker, address, *LOOPBACK, *plain, *options)
