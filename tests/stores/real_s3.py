"""A real S3 server on loopback: SeaweedFS, with `weed` on the path.

It is not part of the suite. Run it by name: ./run tests tests/stores/real_s3.py
"""

import json
import socket
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pytest

from coverblip_dist.formats.arrays.named import open_array
from coverblip_dist.stores.files.folder import Folder
from tests.support.s3 import KEY, SECRET, assert_a_batch_runs_in, only_server

PORTS = [
    f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")
]
BUCKET = "s3://study"


@pytest.fixture
def files(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("server")
    user = {"name": "test", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    (folder / "s3.json").write_text(json.dumps({"identities": [{**user, "actions": ["Admin"]}]}))
    with ExitStack() as stack:
        free = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in PORTS]
        ports = [listener.getsockname()[1] for listener in free]
    command = ["weed", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    command += ["-dir=.", "-master.volumeSizeLimitMB=256", "-volume.max=32"]
    command += ["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]
    command += [f"-{name}={port}" for name, port in zip(PORTS, ports, strict=True)]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stderr=log) as server,
    ):
        try:
            deadline = time.monotonic() + 120
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", ports[0])) == 0:
                        break
                assert server.poll() is None and time.monotonic() < deadline, log.name
                time.sleep(0.2)
            client = only_server(monkeypatch, ports[0])
            client.mkdir(BUCKET)
            yield client
        finally:
            server.kill()


def test_a_batch_and_a_file_of_several_parts(files, study, tmp_path, caplog):
    assert_a_batch_runs_in(BUCKET, files, study)
    assert "denied" not in caplog.text
    values = np.arange(2**24)
    np.save(tmp_path / "large.npy", values)
    Folder.at(BUCKET).take("large.npy", tmp_path / "large.npy")
    with open_array(f"{BUCKET}/large.npy") as array:
        assert np.array_equal(array[...], values)
