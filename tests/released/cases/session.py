"""A user's session with fleetctl, which notes what it sees.

The cases drive a `Session`. Under `record.py` the notes become a release's recording, and under pytest they
are compared with that recording.
"""

import csv
import json
import os
import shlex
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from string import Template

from .comparing import key_types

SAMPLES = Path(__file__).parents[1] / "samples"
NATS_SERVER = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")


class Session(ExitStack):
    """Commands run in `folder`. Leaving the `with` block stops every process that the session started."""

    def __init__(self, fleetctl, folder, release):
        super().__init__()
        self._fleetctl = fleetctl
        self.folder = folder
        self.release = release
        # What `$NAME` stands for in a command. Notes are filed under the command as it was written.
        self.variables = {}
        self.environment = {}
        self.notes = {}

    def copy_samples(self, name):
        shutil.copytree(SAMPLES / name, self.folder, dirs_exist_ok=True)

    def fill_in(self, name):
        """Replace the variables in a sample file."""
        path = self.folder / name
        path.write_text(Template(path.read_text()).substitute(self.variables))

    def run(self, command, status=0):
        """Run a command, and note nothing. With `status=None`, any exit status will do."""
        return self._fleetctl(*self._words(command), status=status, env=self.environment)

    def ask(self, command, status=0):
        return json.loads(self.run(f"{command} --json", status).stdout)

    def note(self, label, rule, seen):
        """File what was seen. `rule` names the function of `comparing.RULES` that will judge it."""
        assert label not in self.notes, f"two notes are labelled {label!r}"
        self.notes[label] = {"rule": rule, "seen": json.loads(json.dumps(seen))}

    def note_keys(self, command, status=0):
        """Check a command's exit status, and note the keys of its JSON with their types."""
        self.note_types(f"{command} --json", self.ask(command, status))

    def note_types(self, label, value):
        self.note(label, "keys", key_types(value))

    def note_first_line(self, command):
        """Start a server that prints JSON, and note its keys."""
        answer = json.loads(self.serve(command, f"server-{len(self.notes)}.out"))
        self.note_types(command, answer)
        return answer

    def note_json(self, command, status=0, rule="values"):
        """Check a command's exit status, and note all of its JSON."""
        self.note(f"{command} --json", rule, self.ask(command, status))

    def note_columns(self, command):
        header = next(csv.reader(self.run(command).stdout.splitlines()))
        self.note(command, "columns", header)

    def read_json_lines(self, name):
        whole_lines = (self.folder / name).read_text().split("\n")[:-1]
        return [json.loads(line) for line in whole_lines if line.startswith("{")]

    @contextmanager
    def live_fleet(self, flags="", state=".emcm"):
        """Run a detached fleet for the length of a `with` block, and give its status."""
        status = self.ask(f"up --detach --state {state} {flags}")
        try:
            yield status
            # The block may have stopped it already.
            self.run(f"down --state {state}", status=None)
        except BaseException:
            with suppress(ProcessLookupError):
                os.kill(status["pid"], signal.SIGKILL)
            raise
        log = (self.folder / state / "fleet.log").read_text()
        assert "Traceback" not in log, log

    def serve(self, command, output):
        """Start a server with its standard output in the file `output`, and give its first line."""
        path = self.folder / output
        with path.open("w") as stream:
            server = self.start([sys.executable, "-m", "emcm", *self._words(command)], stdout=stream)
        wait_until(lambda: "\n" in path.read_text() or server.poll() is not None)
        assert server.poll() is None, f"`{command}` ended with status {server.returncode}"
        return path.read_text().splitlines()[0]

    def start(self, arguments, **streams):
        process = subprocess.Popen(arguments, cwd=self.folder, env=os.environ | self.environment, **streams)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def restore(self, name, state=".emcm"):
        """Put back a state that the release made."""
        (self.folder / state).mkdir()
        with closing(sqlite3.connect(self.folder / state / "fleet.db")) as database:
            database.executescript(self._dump_path(name).read_text())

    def save(self, name, state=".emcm"):
        """Keep the state of a stopped fleet with the release's recordings."""
        with closing(sqlite3.connect(self.folder / state / "fleet.db")) as database:
            dump = "\n".join(database.iterdump()) + "\n"
        assert str(self.folder) not in dump, "the state holds a path of this machine"
        self._dump_path(name).parent.mkdir(parents=True, exist_ok=True)
        self._dump_path(name).write_text(dump)

    def _dump_path(self, name):
        return self.release / "states" / f"{name}.sql"

    def _words(self, command):
        return shlex.split(Template(command).substitute(self.variables))


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.2)
    return found


def fetch(url, body=None):
    """GET a URL, or POST `body` to it, past any proxy. Give the HTTP status and the answer."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    request = urllib.request.Request(url, body, {"Content-Type": "text/xml"})
    try:
        answer = opener.open(request, timeout=90)
    except urllib.error.HTTPError as refusal:
        answer = refusal
    with answer:
        return answer.status, answer.read().decode()
