"""deploy/slurm/run.py, on a real SLURM."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support.network import DEPLOY, slow
from tests.support.processes import wait_until

RUN = sys.executable, DEPLOY / "slurm/run.py", "--interface", "lo"


@pytest.mark.parametrize(
    ("options", "cause"), [([], "without TLS"), (["--account", "a\nreboot"], "invalid word")]
)
def test_unsafe_jobs_are_not_submitted(processes, tmp_path, options, cause):
    processes.start(*RUN, *options, "--", "info", cwd=tmp_path).ends(2, cause)
    assert not list(tmp_path.iterdir())


@slow
def test_a_run_outlasts_the_wall_time_of_its_workers(study, processes, tmp_path):
    certificates, target = tmp_path / "my certificates", tmp_path / "a.zarr"
    subprocess.run([DEPLOY / "hosts/make-certificates.sh", certificates], check=True)
    # The queue must be empty before SLURM stops.
    then = '"$@" && ! squeue --noheader --states PENDING,RUNNING | grep .'
    run = processes.start(
        *(DEPLOY / "slurm/single-node.sh", "sh", "-c", then, "sh"),
        *(DEPLOY / "hosts/with-tls.sh", certificates, *RUN),
        *("--jobs", 1, "--cores", 1, "--memory", "2GiB", "--minutes", 1),
        *("--", *study.command(target)),
        cwd=tmp_path,
    )

    def logs():
        assert run.poll() is None, run.log
        return [file.read_text() for file in sorted(tmp_path.glob("slurm-logs/*.err"))]

    try:
        wait_until(lambda: logs() and any("checkpoint" in files for *_, files in os.walk(target)))
        [driver] = [p for p in run.children(recursive=True) if "--scheduler" in p.cmdline()]
        driver.suspend()  # or this small run would end within the first job
        wait_until(lambda: len(logs()) > 1, interval_s=1)
        assert "worker-lifetime-reached" in logs()[0]
        driver.resume()
        run.ends()
    finally:
        if run.poll() is None:  # let the script stop the jobs, which are not in its group
            os.killpg(run.pid, signal.SIGTERM)
            os.killpg(run.pid, signal.SIGCONT)
            run.wait(60)
    study.assert_undisturbed(target)
