"""Fixtures for the whole suite."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("COVERBLIP_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def missing(reason):
    """Skip a test that lacks something; in CI nothing may be lacking."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def shared_folder(name):
    if not (SHARED / name).is_dir():
        missing(f"{SHARED / name} is absent; set COVERBLIP_SHARED to the folder that holds it")
    return SHARED / name


@pytest.fixture(scope="session")
def public_data():
    """The folder of public MRI files, which are not part of the project."""
    return shared_folder("data")


@pytest.fixture(scope="session")
def shared_cases():
    """The folder of the independent forward model: make_case.py, synthesis.py, score.py."""
    return shared_folder("cases")


@pytest.fixture(scope="session")
def coverblip():
    """Run the real command in a new process, and check its exit status."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "coverblip_dist", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Small stores and their results, which no test may change."""
    from tests.support.study import Study

    return Study(tmp_path_factory.mktemp("study"))


@pytest.fixture
def processes(tmp_path_factory):
    """Starts processes, and ends them after the test."""
    from tests.support.processes import Processes

    with Processes(tmp_path_factory.mktemp("processes")) as started:
        yield started


@pytest.fixture
def s3(monkeypatch):
    """A new bucket, at `s3.url`, in a mock of S3 on loopback."""
    from tests.support.s3 import S3

    with S3(monkeypatch) as server:
        yield server
