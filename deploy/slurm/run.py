"""Run a coverblip command on SLURM jobs, which are replaced as their wall time ends.

Example:
    ../hosts/with-tls.sh CERTIFICATES python run.py --interface ib0 --jobs 8 -- \\
        reconstruct scan.zarr dictionary.zarr result.zarr
"""

import argparse
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

# A worker retires at this share of its wall time, give or take, so that not all go at once.
LIFETIME_SHARE, STAGGER_SHARE = 0.85, 0.05
# A run is planned for the workers that it finds, so the jobs get some time to start.
GATHERING_S = 120
CHECK_EVERY_S = 5
COVERBLIP = sys.executable, "-m", "coverblip_dist"


def word(text: str) -> str:
    """Text that is safe in a job script."""
    if not re.fullmatch(r"\w[\w.,-]*", text):
        raise ValueError(text)
    return text


def count(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def size(text: str) -> str:
    if dask.utils.parse_bytes(text) < 2**29:
        raise ValueError(text)
    return text


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--interface", type=word, required=True, help="the nodes' network, such as ib0 or eth0")
    add("--jobs", type=count, default=4, help="jobs at a time, each one worker (%(default)s)")
    add("--cores", type=count, default=8, help="of each job (%(default)s)")
    add("--memory", type=size, default="16GiB", help="of each job (%(default)s)")
    add("--minutes", type=count, default=60, help="the wall time of each job (%(default)s)")
    add("--partition", type=word)
    add("--account", type=word)
    add("command", nargs="+", help="after --, the arguments of coverblip")
    options = parser.parse_args()
    if not dask.config.get("distributed.comm.require-encryption"):
        parser.error("without TLS, any user of the cluster could act as you; use with-tls.sh")
    return options


def make_cluster(options: argparse.Namespace) -> SLURMCluster:
    wall_s = 60 * options.minutes
    return SLURMCluster(
        job_name="coverblip",
        cores=options.cores,
        processes=1,  # the threads of a process share one copy of the dictionary
        memory=options.memory,
        walltime=str(options.minutes),
        queue=options.partition,
        account=options.account,
        interface=options.interface,
        protocol="tls://",
        python=shlex.quote(sys.executable),
        log_directory="slurm-logs",
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=[
            f"--lifetime={LIFETIME_SHARE * wall_s:.0f}s",
            f"--lifetime-stagger={STAGGER_SHARE * wall_s:.0f}s",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
        ],
    )


def main() -> int:
    options = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the jobs are cancelled
    # Onto the disk that the nodes share, for their processors too. Failing that, workers compile.
    subprocess.run([*COVERBLIP, "compile", "--portable"], stdout=sys.stderr)
    with make_cluster(options) as cluster:
        cluster.scale(jobs=options.jobs)
        print(f"Submitted {options.jobs} job(s); their logs go to slurm-logs/", file=sys.stderr)
        with Client(cluster) as client, suppress(TimeoutError):
            client.wait_for_workers(options.jobs, timeout=GATHERING_S)
        command = [*options.command, "--scheduler", cluster.scheduler_address]
        driver = subprocess.Popen([*COVERBLIP, *command])
        try:
            while True:
                with suppress(subprocess.TimeoutExpired):
                    return driver.wait(CHECK_EVERY_S)
                cluster.scale(jobs=options.jobs)  # submits a job for each worker that has gone
        finally:
            driver.terminate()
            driver.wait()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(1)
