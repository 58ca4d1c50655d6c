"""A real NATS server on loopback, and fleets around it."""

import os
import shutil
import socket
import subprocess

from tests.helpers.processes import eventually

NATS_SERVER = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")
NO_NATS = "needs nats-server, which Debian packages"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Broker:
    def __init__(self):
        self.port, self._process = free_port(), None
        self.url = f"nats://127.0.0.1:{self.port}"

    def start(self, *flags):
        command = [NATS_SERVER, "--addr", "127.0.0.1", "--port", self.port, *flags]
        self._process = subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)
        eventually(self._listens)

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
