"""Running fleetctl in a process of its own, forked from one that has done the slow start already.

A new interpreter needs about a second to start a command. The fleet of `up --detach` is forked here too.
Start a new one only to test what a fork skips: the imports, Python's own variables, and Python's exit.
"""

import os
import signal
import sys
import traceback
from contextlib import chdir, contextmanager
from functools import cache
from multiprocessing import forkserver, get_context
from pathlib import Path
from subprocess import CompletedProcess, TimeoutExpired
from tempfile import TemporaryDirectory
from types import SimpleNamespace

_ROOT = Path(__file__).parents[2]


def launch(args, cwd, env, timeout):
    """Run a command to its end."""
    with launched(args, cwd, env) as (process, outputs):
        process.join(timeout)
        if process.exitcode is None:
            raise TimeoutExpired(args, timeout)
        return CompletedProcess(args, process.exitcode, *(path.read_text() for path in outputs))


@contextmanager
def launched(args, cwd, env):
    """Run a command during the block. Gives its process, and the files of its output and its errors."""
    with TemporaryDirectory() as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        for path in outputs:
            path.touch()
        process = fork(_fleetctl, args, cwd, env, outputs)
        try:
            yield process, outputs
        finally:
            process.kill()
            process.join()


def fork(function, *args):
    """Call a function in a new process, which is a `multiprocessing.Process`."""
    _start_fork_server()
    process = get_context("forkserver").Process(target=function, args=args)
    process.start()
    return process


@cache
def _start_fork_server():
    forkserver.set_forkserver_preload([__name__, "tests.helpers.preloaded"])
    # The server finds `tests` in its working folder.
    with chdir(_ROOT):
        forkserver.ensure_running()


def _fleetctl(args, cwd, env, outputs):
    from emcm.runtime import daemon

    os.chdir(cwd)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    daemon.subprocess = SimpleNamespace(Popen=_ForkedDaemon, DEVNULL=None)
    _run_command(args, env)


def _run_command(args, env):
    from emcm.cli.quick import main

    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["fleetctl", *args]
    main()


class _ForkedDaemon:
    """Takes the place of the `Popen` with which `up --detach` starts its fleet."""

    def __init__(self, command, *, stdin, stdout, stderr, env, start_new_session):
        self.returncode = None
        self.pid = os.fork()
        if self.pid != 0:
            return
        status = 1
        try:
            if start_new_session:
                os.setsid()
            os.dup2(stdout.fileno(), 1)
            os.dup2(stderr.fileno(), 2)
            _run_command(command[command.index("emcm") + 1 :], env)
        except SystemExit as ending:
            status = ending.code
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)

    def poll(self):
        return self.wait(os.WNOHANG)

    def wait(self, flags=0):
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, flags)
            if pid == self.pid:
                self.returncode = os.waitstatus_to_exitcode(status)
        return self.returncode

    def kill(self):
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)
