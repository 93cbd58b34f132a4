"""moto's S3 server on loopback, with dummy credentials and failures on demand."""

import io
import logging
import os
import uuid
from threading import Thread

import numpy as np
import pytest
import s3fs
from moto.server import create_backend_app
from werkzeug.serving import make_server

from coverblip_dist import InputError, batch, export, import_scan
from coverblip_dist.urls import REMOTE_OPTIONS
from tests.support.study import ITERATIONS

KEY, SECRET = "AKIADUMMYKEY", "dummy/secret+value"


def only_server(monkeypatch, port):
    """A client of the server on this port of loopback. No setting can lead to another."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    return s3fs.S3FileSystem(**REMOTE_OPTIONS)


class S3:
    """While it is open, this process and its children know no other S3.

    `fault(request)` may return an HTTP status and an S3 error code to answer with, or "cut" to
    break the answer off.
    """

    def __init__(self, monkeypatch):
        self.fault = lambda request: None
        self._app, self._servers = create_backend_app("s3"), []
        self._environment = monkeypatch

    def __enter__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.port = self.serve().port
        self.files = only_server(self._environment, self.port)
        self.url = f"s3://{uuid.uuid4().hex}"
        self.files.mkdir(self.url)
        return self

    def __exit__(self, *_):
        for server in self._servers:
            server.shutdown()
            server.server_close()
        s3fs.S3FileSystem.clear_instance_cache()

    def serve(self, descriptor=None):
        """Answer on a new port, or on a socket that is already listening."""
        server = make_server("127.0.0.1", 0, self._answer, threaded=True, fd=descriptor)
        Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self._servers.append(server)
        return server

    def upload(self, store, name):
        self.files.put(str(store), f"{self.url}/{name}", recursive=True)
        return f"{self.url}/{name}"

    def contents(self):
        return {path: self.files.cat_file(path) for path in self.files.find(self.url)}

    def _answer(self, request, start):
        fault = self.fault(request)
        if fault is None:
            return self._app(request, start)
        if fault == "cut":
            return [b"".join(self._app(request, start))[:-3]]
        status, code = fault
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        start(f"{status} {code}", [("Content-Type", "application/xml")])
        # As on real servers, the reply quotes the access key.
        return [f"<Error><Code>{code}</Code><Message>{KEY}</Message></Error>".encode()]


def assert_a_batch_runs_in(bucket, files, study):
    """Raw files, a spec, its schedule and a table go in; stores, maps and a summary come out."""
    for path in (*study.spec.parent.glob("*.csv"), study.spec):
        files.put_file(str(path), f"{bucket}/spec/{path.name}")
    for number in (1, 2):
        files.put_file(str(study.raw[number]), f"{bucket}/raw/{number}.npz")
    files.pipe_file(
        f"{bucket}/lists/scans.csv", f"scan\n../raw/1.npz\n{bucket}/raw/2.npz\n".encode()
    )
    sources = f"{bucket}/lists/scans.csv", f"{bucket}/spec/{study.spec.name}", f"{bucket}/out"
    results = batch(*sources, max_iterations=ITERATIONS)
    assert files.cat_file(f"{bucket}/out/summary.csv").count(b"finished") == 2
    for result in results.values():
        study.assert_undisturbed(result)
    assert batch(*sources, max_iterations=ITERATIONS) == results

    for target in (f"{bucket}/maps.npz", f"{bucket}/maps"):
        for _ in range(2):
            assert export(results["1"], target) == target
        with pytest.raises(InputError, match="--overwrite"):
            export(study.dictionary, target)
    export(results["2"], f"{bucket}/maps", overwrite=True)
    assert any(name.endswith("T1map.nii.gz") for name in files.find(f"{bucket}/maps"))
    exported = np.load(io.BytesIO(files.cat_file(f"{bucket}/maps.npz")))
    np.testing.assert_array_equal(exported["t1_ms"], results["1"]["t1_ms"])
    import_scan(f"{bucket}/raw/1.npz", f"{bucket}/out/1.zarr", overwrite=True)
    assert "t1_ms" not in " ".join(files.find(f"{bucket}/out/1.zarr"))
