"""No container engine is needed: the files are validated, and their commands run as plain processes."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from emcm.kernel.errors import UnreachableError
from emcm.runtime.socket_client import call
from tests.helpers.brokers import NATS_SERVER, NO_NATS, free_port
from tests.helpers.processes import eventually

ROOT = Path(__file__).parents[1]
COMPOSE = (ROOT / "compose.yaml").read_text()
SERVICES = YAML(typ="safe").load(COMPOSE)["services"]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()


@pytest.mark.parametrize(
    "command", ["docker-compose -f compose.yaml config -q", "dockerfile-utils lint docker/Dockerfile"]
)
def test_outside_checkers_accept_the_files(command):
    if shutil.which(command.split()[0]) is None:
        pytest.skip(f"needs {command.split()[0]}")
    done = subprocess.run(command.split(), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_nothing_is_published_or_runs_as_root():
    assert not any({"ports", "network_mode", "privileged"} & set(service) for service in SERVICES.values())
    users = SERVICES["nats"]["user"], re.findall(r"^USER (.*)", DOCKERFILE, re.MULTILINE)[-1]
    assert all(int(user) > 0 for user in users)


def test_the_image_has_the_health_check_of_the_compose_file():
    [check] = re.findall(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE, re.MULTILINE)
    assert ["CMD", *json.loads(check)] == SERVICES["controller"]["healthcheck"]["test"]


def test_the_build_context_holds_what_the_image_copies():
    let_in = re.findall(r"^!(.*)", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.MULTILINE)
    copied = " ".join(re.findall(r"^COPY ([^-].*) \S+$", DOCKERFILE, re.MULTILINE)).split()
    assert sorted(copied) == sorted(let_in)
    assert all((ROOT / path).exists() for path in copied)


@pytest.mark.skipif(NATS_SERVER is None or shutil.which("wget") is None, reason=f"{NO_NATS}, and wget")
def test_the_commands_of_the_compose_file_run_its_example(tmp_path):
    ports = {"4222": str(free_port()), "8222": str(free_port())}
    path = os.pathsep.join([str(Path(sys.executable).parent), str(Path(NATS_SERVER).parent), os.defpath])
    [state] = re.findall(r"EMCM_STATE=(\S+)", DOCKERFILE)
    [workdir] = re.findall(r"^WORKDIR (.*)", DOCKERFILE, re.MULTILINE)[-1:]

    def inside(name, command):
        """How to run it with a folder in place of the container, and loopback in place of its network."""
        words = shlex.split(command) if isinstance(command, str) else command
        words = [re.sub("[48]222", lambda port: ports[port[0]], word) for word in words]
        words = [word.replace("//nats:", "//127.0.0.1:") for word in words]
        words += ["--addr", "127.0.0.1"] * (words[0] == "nats-server")
        home = f"{tmp_path}/{name}"
        return {"args": words, "cwd": home + workdir, "env": {"PATH": path, "EMCM_STATE": home + state}}

    def run(name, command):
        return subprocess.run(**inside(name, command), capture_output=True, text=True, timeout=100)

    def is_joined(name):
        """Ask from here, since waiting by the health check itself would start dozens of interpreters."""
        with suppress(UnreachableError):
            return call(Path(f"{tmp_path}/{name}{state}"), status={})["joined"]

    started = []
    with ExitStack() as stack:
        for name, service in SERVICES.items():
            Path(f"{tmp_path}/{name}{workdir}").mkdir(parents=True)
            mounts = [volume.split(":")[:2] for volume in service.get("volumes", ())]
            assert name == "nats" or [name, state] in mounts
            for source, target in (mount for mount in mounts if mount[0].startswith("./")):
                Path(f"{tmp_path}/{name}{target}").symlink_to(ROOT / source)
            started.append(stack.enter_context(subprocess.Popen(**inside(name, service["command"]))))
            stack.callback(started[-1].terminate)
        for name, service in SERVICES.items():
            check = service["healthcheck"]["test"][1:]
            eventually(lambda name=name: name == "nats" or is_joined(name))
            eventually(lambda name=name, check=check: run(name, check).returncode == 0)
        assert json.loads(run("controller", "fleetctl status --json").stdout)["shards_connected"] == 2
        for name, command in re.findall(r"docker compose exec (\S+) (.*)", COMPOSE):
            done = run(name, f"{command} --json")
        assert json.loads(done.stdout)["outcomes"] == {"SUCCESS": 200}
        started[0].terminate()
        for name in ("controller", "shard-1"):
            check = SERVICES[name]["healthcheck"]["test"][1:]
            eventually(lambda name=name: is_joined(name) is False)
            assert run(name, check).returncode == 1
            assert run(name, "fleetctl status").returncode == 0
    assert [process.returncode for process in started[1:]] == [0, 0, 0]
