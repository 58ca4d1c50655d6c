"""Running fleetctl in a process of its own, forked from one that has done the slow imports already."""

import os
import sys
from multiprocessing import get_context
from pathlib import Path
from subprocess import CompletedProcess, TimeoutExpired
from tempfile import TemporaryDirectory

_CONTEXT = get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["emcm.cli.main", "emcm.fleet.file", "emcm.runtime.live", "emcm.scenario.soak.running", "emcm.api.meters"]
)


def launch(args, cwd, env, timeout):
    with TemporaryDirectory() as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        process = _CONTEXT.Process(target=_fleetctl, args=(args, cwd, env, outputs))
        process.start()
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise TimeoutExpired(args, timeout)
        finally:
            process.kill()
            process.join()
        return CompletedProcess(args, process.exitcode, *(path.read_text() for path in outputs))


def _fleetctl(args, cwd, env, outputs):
    from emcm.cli.quick import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["fleetctl", *args]
    main()
