"""A fleet in virtual time, for plain blocking code such as a test."""

from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self, TypeVar

from emcm.controller import export
from emcm.controller.targets import find_endpoint
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.injector import FaultInjector
from emcm.fleet.file import load_fleet_config, parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.formats.forms import fill
from emcm.formats.values import parse_duration
from emcm.formats.yaml_tree import YamlTree, parse_yaml
from emcm.kernel.errors import InputError
from emcm.kernel.event_loop import FleetEventLoop
from emcm.program.source import check, load
from emcm.program.source.yaml_form import read_tree
from emcm.protocols.c1219.ids import parse_table

T = TypeVar("T")


class VirtualFleet:
    """A whole fleet in virtual time, with blocking methods. Use it in a `with` block.

    Fleets and programs are given as YAML text, or as a Path. Time passes only inside its methods.
    """

    def __init__(self, fleet: str | Path, state: Path) -> None:
        self._config = load_fleet_config(fleet) if isinstance(fleet, Path) else parse_fleet_config(fleet)
        if self._config.has_real_meter:
            raise InputError("a fleet in virtual time can't use a real meter", "use a profile")
        self._state = state
        self._stack = AsyncExitStack()
        # Its loop has a thread of its own, so that it also works inside an async test.
        self._thread = ThreadPoolExecutor(1)
        self._loop = FleetEventLoop()

    def __enter__(self) -> Self:
        try:
            self._fleet = self._run_in_loop(
                self._stack.enter_async_context(open_fleet(self._config, self._state))
            )
        except BaseException:
            self.__exit__()
            raise
        self._injector = FaultInjector(self._fleet)
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._run_in_loop(self._stack.aclose())
        finally:
            self._thread.shutdown()
            self._loop.close()

    def start(self, program: str | Path, to: str = "all") -> int:
        """Start a campaign, and return its id."""
        if isinstance(program, Path):
            source = load(program, zone=self._config.zone)
        else:
            source = read_tree(parse_yaml(program, "program"), self._config.zone)
            check(source)
        return self._run_in_loop(
            self._fleet.start_campaign(Path(source.name).name, source.message, to, names=source.names)
        )

    def wait(self, campaign: int) -> dict[str, Any]:
        """Let time pass until the campaign is done or halted, and return its report as `--json` prints it."""
        return dict(self._run_in_loop(self._fleet.wait(campaign)))

    def run(self, program: str | Path, to: str = "all") -> dict[str, Any]:
        """Start a campaign, wait for it, and return its report."""
        return self.wait(self.start(program, to))

    def responses(self, campaign: int) -> list[dict[str, Any]]:
        """Return an entry for each endpoint, as `--responses` writes it."""
        results = self._run_in_loop(export.read_results(self._fleet.store, campaign))
        return [dict(entry) for entry in results.entries()]

    def advance(self, duration: str) -> None:
        """Let fleet time pass, like `15m`."""
        self._run_in_loop(self._fleet.advance(parse_duration(duration)))

    def fault(self, kind: str, **keys: object) -> None:
        """Inject a fault. The keys are a scenario's, with `for_` and `in_` for `for` and `in`."""
        given = {key.rstrip("_"): None if value is None else str(value) for key, value in keys.items()}
        self._call_in_loop(self._injector.inject, fill(Fault, YamlTree("", {"fault": kind, **given})))

    def heal(self) -> None:
        """End every fault, and unlock the endpoints that one has locked."""
        self._call_in_loop(self._injector.heal)

    def unlock(self, to: str = "all") -> None:
        """Let endpoints send their passwords again, as `fleetctl endpoint unlock` does."""
        for address in self._fleet.resolve(to):
            self._call_in_loop(self._injector.unlock, address)

    @property
    def faults_fired(self) -> dict[str, int]:
        """How often each kind of fault has had an effect."""
        return dict(self._injector.fired)

    def table(self, endpoint: str, table: str) -> bytes | None:
        """Return what that endpoint's meter holds now. It is read from the emulator, not over the line."""
        meter = self._fleet.radio.meter(find_endpoint(endpoint, self._fleet.radio.specs))
        return None if meter is None else meter.read(parse_table(table), self._fleet.clock.now_us)

    def _call_in_loop(self, function: Callable[..., object], *arguments: object) -> None:
        """Call a plain function inside the fleet's event loop, as it may start tasks."""

        async def call() -> None:
            function(*arguments)

        self._run_in_loop(call())

    def _run_in_loop(self, work: Coroutine[Any, Any, T]) -> T:
        return self._thread.submit(self._loop.run_until_complete, work).result()
