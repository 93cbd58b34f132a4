"""Hosts for the slow deployment tests: namespaces that are joined only to one another."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import IDLE, wait_until

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
slow = pytest.mark.skipif(
    os.environ.get("COVERBLIP_TEST_DEPLOY") != "1",
    reason="slow, and needs root; set COVERBLIP_TEST_DEPLOY=1",
)
LISTEN = """import socket, sys
listener = socket.socket()
listener.bind(("127.0.0.1", int(sys.argv[1])))
listener.listen(64)
socket.send_fds(socket.socket(fileno=0), [b"."], [listener.fileno()])
"""


class Host:
    """Its own network stack with an `eth0`, and its own mounts. It ends with the test."""

    def __init__(self, processes, address=None):
        self._processes, self.address = processes, address
        self.pid = processes.start("unshare", "--net", "--mount", *IDLE).paused().pid
        self._enter = ["nsenter", "--net", "--mount", f"--target={self.pid}"]
        self.run("ip", "link", "set", "lo", "up")

    def run(self, *command, **options):
        subprocess.run([*self._enter, *map(str, command)], check=True, **options)

    def start(self, *command, folder="/", environment=None):
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        environment = {**os.environ, "PATH": path, **(environment or {})}
        return self._processes.start(*self._enter, "env", "-C", folder, *command, env=environment)

    def path(self, path):
        """Where the test finds this host's file."""
        return Path(f"/proc/{self.pid}/root{path}")

    def wait_for_port(self, process, port):
        def is_listening():
            assert process.poll() is None, process.log
            rows = map(str.split, Path(f"/proc/{self.pid}/net/tcp").read_text().splitlines())
            return any(row[1].endswith(f":{port:04X}") and row[3] == "0A" for row in rows)

        wait_until(is_listening)

    def hide(self, folder):
        self.run("mount", "-t", "tmpfs", "none", folder)

    def offer(self, s3):
        """Let the test's S3 server answer on this host's loopback too."""
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.run(sys.executable, "-c", LISTEN, s3.port, stdin=theirs)
            [descriptor] = socket.recv_fds(ours, 1, 1)[1]
        s3.serve(descriptor)
        os.close(descriptor)


def network(processes, count):
    """Hosts on a bridge that has no way out."""
    switch = Host(processes)
    switch.run("ip", "link", "add", "switch", "up", "type", "bridge")
    hosts = [Host(processes, f"10.77.0.{number}") for number in range(1, count + 1)]
    for number, host in enumerate(hosts):
        peer = ("peer", "name", "eth0", "netns", host.pid)
        switch.run("ip", "link", "add", f"port{number}", "type", "veth", *peer)
        switch.run("ip", "link", "set", f"port{number}", "master", "switch", "up")
        host.run("ip", "address", "add", f"{host.address}/24", "dev", "eth0")
        host.run("ip", "link", "set", "eth0", "up")
    return hosts
