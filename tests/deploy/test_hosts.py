"""Plain hosts with TLS, by the commands of their guide."""

import re
import shlex
import shutil
import subprocess
import sys

import dask
import yaml

from coverblip_dist.runtime.workers import WORKER_SETTINGS
from tests.support.network import DEPLOY, network, slow
from tests.support.processes import wait_until
from tests.support.s3 import SECRET
from tests.support.study import ITERATIONS

WITH_TLS = DEPLOY / "hosts/with-tls.sh"
# It trusts the cluster, so only the scheduler can be the one that refuses.
KNOCK = """import socket, ssl, sys
context = ssl.create_default_context(cafile=sys.argv[2] + "/ca.pem")
context.check_hostname = False
if sys.argv[3:]:
    context.load_cert_chain(sys.argv[3] + "/cluster.pem", sys.argv[3] + "/cluster.key")
try:
    sys.exit(0 if context.wrap_socket(socket.create_connection((sys.argv[1], 8786))).recv(1) else 3)
except (ssl.SSLError, ConnectionResetError):
    sys.exit(3)
"""


def guide(program, scheduler):
    """The guide's command that runs `program` with TLS."""
    text = (DEPLOY / "hosts/README.md").read_text().replace("\\\n", " ")
    [line] = re.findall(rf"^deploy/hosts/with-tls.sh tls ({program} .*)", text, re.MULTILINE)
    return WITH_TLS, "tls", *shlex.split(line.replace("HEAD", scheduler.address))


def test_deployed_workers_get_the_settings_of_local_ones():
    settings = yaml.safe_load((DEPLOY / "dask.yaml").read_text())
    assert {
        key: dask.config.get(key, config=settings) for key in WORKER_SETTINGS
    } == WORKER_SETTINGS


@slow
def test_tls_between_hosts_that_share_only_s3(study, s3, processes, tmp_path, tmp_path_factory):
    for name in ("tls", "other"):
        subprocess.run([DEPLOY / "hosts/make-certificates.sh", tmp_path / name], check=True)
    head, desk, *nodes = network(processes, 4)
    home = tmp_path_factory.getbasetemp()
    for host in (head, desk, *nodes):
        host.hide(home)
        host.offer(s3)
        shutil.copytree(tmp_path / "tls", host.path(home / "tls"))
    shutil.copytree(tmp_path / "other", desk.path(home / "other"))
    s3.upload(study.scans[1], "scan.zarr")
    s3.upload(study.dictionary, "dictionary.zarr")

    scheduler = head.start(*guide("dask scheduler", head), folder=home)
    head.wait_for_port(scheduler, 8786)
    workers = [node.start(*guide("dask worker", head), folder=home) for node in nodes]
    wait_until(lambda: all("Registered to" in worker.log for worker in workers))

    for certificate, status in (([], 3), (["other"], 3), (["tls"], 0)):
        knock = sys.executable, "-c", KNOCK, head.address, "tls", *certificate
        desk.start(*knock, folder=home).ends(status)
    command = [str(word).replace("s3://my-bucket", s3.url) for word in guide("coverblip", head)]
    desk.start(*command[2:], folder=home).ends(2, "certificates")
    desk.start(*command, "--max-iterations", ITERATIONS, folder=home).ends()

    study.assert_undisturbed(f"{s3.url}/result.zarr")
    assert not any(SECRET in process.log for process in (scheduler, *workers))
