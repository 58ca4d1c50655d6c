"""Running fleetctl in the background, and catching it at a chosen point of its work."""

import fcntl
import os
import signal
import struct
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.helpers.launcher import _fleetctl, fork
from tests.helpers.processes import eventually

_WAL_WRITE_LOCK = 120  # the byte of SQLite's shared-memory file that a writer locks
_LOCK_RECORD = struct.Struct("hhqqi4x")


class Background:
    """A command in a process group of its own, as a shell would start it."""

    def __init__(self, process, outputs):
        self.pid, self._process, self._outputs = process.pid, process, outputs

    @property
    def is_running(self):
        return self._process.is_alive()

    @property
    def stdout(self):
        return self._outputs[0].read_text()

    @property
    def stderr(self):
        return self._outputs[1].read_text() if self._outputs[1].exists() else ""

    def first_line(self):
        """Wait for the line in which a server gives its address."""
        eventually(lambda: not self.is_running or (self._outputs[0].exists() and "\n" in self.stdout))
        return self.stdout.partition("\n")[0]

    def signal_group(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def send(self, number):
        """Ctrl-C reaches the whole group, and `kill` only the one process."""
        if number == signal.SIGINT:
            self.signal_group(number)
        else:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def wait(self):
        self._process.join(60)
        assert "Traceback" not in self.stderr, self.stderr
        assert self._process.exitcode is not None, "it did not end"
        return self._process.exitcode

    def group(self):
        """The processes of its group that are alive."""
        members = []
        for path in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                state, _, group = path.read_bytes().rpartition(b")")[2].split()[:3]
                if int(group) == self.pid and state != b"Z":
                    members.append(int(path.parent.name))
        return members


@contextmanager
def background(cwd, *words, env=None, constants=None):
    """`constants` maps names like `emcm.kernel.store._ROWS_PER_FLUSH` to their values in that process."""
    with TemporaryDirectory() as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        arguments = list(map(str, words)), cwd, os.environ | (env or {}), outputs, constants or {}
        process = fork(_run, *arguments)
        command = Background(process, outputs)
        try:
            yield command
        finally:
            if process.is_alive():
                command.signal_group(signal.SIGKILL)
                process.kill()
            process.join()


def _run(words, cwd, env, outputs, constants):
    import tempfile
    from importlib import import_module

    os.setsid()
    tempfile.tempdir = None
    for name, value in constants.items():
        module, _, attribute = name.rpartition(".")
        assert hasattr(import_module(module), attribute), name
        setattr(import_module(module), attribute, value)
    _fleetctl(words, cwd, env, outputs)


def is_in_transaction(database):
    """Whether another process is writing to the database just now. This takes no lock."""
    question = _LOCK_RECORD.pack(fcntl.F_WRLCK, os.SEEK_SET, _WAL_WRITE_LOCK, 1, 0)
    try:
        with open(f"{database}-shm", "rb") as memory:
            return _LOCK_RECORD.unpack(fcntl.fcntl(memory, fcntl.F_GETLK, question))[0] != fcntl.F_UNLCK
    except FileNotFoundError:
        return False
