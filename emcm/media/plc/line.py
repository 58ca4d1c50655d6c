"""Carrying frames along the mesh, hop by hop, with loss and delay."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import MILLISECOND, SECOND, Clock
from emcm.media.plc.mesh import (
    BEACON,
    BOOTSTRAP,
    COORDINATOR,
    DATA,
    Mesh,
    MeshStation,
    Path,
    cost,
    modulation,
)
from emcm.media.plc.topology import lay_out
from emcm.protocols.usi.adp import AdpStatus
from emcm.protocols.usi.pib import LOWEST_GOOD_LQI

# How often a frame is sent on one hop before it is given up.
TRIES = 6
ROUTE_WAIT_US = 10 * SECOND

# Bit rates by modulation: round figures for the CENELEC A band.
_BPS = (5_000, 20_000, 33_000, 42_000)

Reply = Callable[[bytes], None]


@dataclass(frozen=True, slots=True)
class PowerLineSettings:
    """The fleet file's keys for the line: the network's PAN id, its depth in hops, and each hop's loss and
    delay.
    """

    pan: int = 0x781D
    hops: int = 3
    loss: float = 0.0
    latency_us: int = 20 * MILLISECOND


class Beacon(NamedTuple):
    """A joined neighbour's answer to a scan: its short address, the link's quality, and its route's cost."""

    agent: int
    lqi: int
    cost: int


class PowerLine:
    """The line that the coordinator and all modems of one G3 network share."""

    def __init__(self, clock: Clock, line_settings: PowerLineSettings, nodes: int, seed: int) -> None:
        self.clock = clock
        self.line_settings = line_settings
        self.mesh = Mesh(clock, lay_out(nodes, line_settings.hops, derive(seed, "topology")))
        # Each is shown every IPv6 packet, as it sets out.
        self.watchers: list[Callable[[bytes], None]] = []
        self._admit: Callable[[bytes, Reply], None] | None = None
        self._key = derive(seed, "power line")
        self._draws = 0

    def attach_coordinator(self, receive: Reply, admit: Callable[[bytes, Reply], None]) -> None:
        """Put the coordinator on the line. `receive` is given its packets, and `admit` the bootstrap
        messages.
        """
        self.mesh.root.receive = lambda packet, _: receive(packet)
        self._admit = admit
        self.mesh.enter(self.mesh.root, COORDINATOR)

    def detach_coordinator(self) -> None:
        self._admit = None
        self.mesh.leave(self.mesh.root)

    def draw(self) -> float:
        self._draws += 1
        return draw(self._key, self._draws)

    def scan(self, station: MeshStation) -> list[Beacon]:
        """Ask for beacons. Neither the request nor a beacon is repeated if it is lost."""
        self.mesh.frames[BEACON] += 1
        beacons = []
        for agent, lqi in station.links.items():
            if (
                agent.short_address is not None
                and self._arrives(station, agent)
                and (path := self.mesh.path(agent))
            ):
                self.mesh.note_frame(agent, BEACON)
                if self._arrives(agent, station):
                    beacons.append(Beacon(agent.short_address, lqi, cost(path)))
        return beacons

    def bootstrap(self, station: MeshStation, agent_short: int, message: bytes, reply: Reply) -> None:
        """Take a message to the coordinator through an agent, and bring its answer back."""
        agent = self.mesh.members.get(agent_short)
        if agent is None or agent not in station.links or (onward := self.mesh.path(agent)) is None:
            self.mesh.note_frame(station, BOOTSTRAP)
            return
        path = [station, *onward]

        def answer(message: bytes) -> None:
            self._carry(path[::-1], BOOTSTRAP, len(message), partial(reply, message))

        self._carry(path, BOOTSTRAP, len(message), lambda: self._admit and self._admit(message, answer))

    def send(self, source: MeshStation, destination: int, packet: bytes) -> tuple[AdpStatus, int]:
        """Send a packet. Returns the status that the sender gets, which is about the first hop only, and its
        delay.
        """
        if (path := self.between(source, destination)) is None:
            return AdpStatus.ROUTE_ERROR, ROUTE_WAIT_US
        for watcher in self.watchers:
            watcher(packet)
        crossed, first_us = self._carry(path, DATA, len(packet), partial(_deliver, path, destination, packet))
        return AdpStatus.OK if crossed else AdpStatus.NO_ACK, first_us

    def between(self, source: MeshStation, destination: int) -> Path | None:
        """Return the route between two stations: up the source's route until it meets the other's, then down
        that.
        """
        if (target := self.mesh.members.get(destination)) is None or target is source:
            return None
        if (up := self.mesh.path(source)) is None or (down := self.mesh.path(target)) is None:
            return None
        meeting = next(station for station in up if station in down)
        return up[: up.index(meeting)] + down[: down.index(meeting) + 1][::-1]

    def _carry(self, path: Path, kind: str, size: int, arrive: Callable[[], object]) -> tuple[int, int]:
        """Carry a frame along a path, and call `arrive` if it gets there.

        Returns how many hops the frame crossed, and how long the first took.
        """
        elapsed_us = first_us = 0
        for crossed, (sender, receiver) in enumerate(pairwise(path)):
            try_us = (
                self.line_settings.latency_us + size * 8 * SECOND // _BPS[modulation(sender.links[receiver])]
            )
            for _ in range(TRIES):
                self.mesh.note_frame(sender, kind)
                elapsed_us += try_us
                if self._arrives(sender, receiver):
                    break
            else:
                return crossed, first_us or elapsed_us
            first_us = first_us or elapsed_us
        self.clock.call_later(elapsed_us, _unless_a_relay_left, path[1:-1], arrive)
        return len(path) - 1, first_us

    def _arrives(self, sender: MeshStation, receiver: MeshStation) -> bool:
        if (sender.is_jammed and sender.is_jammed()) or (receiver.is_jammed and receiver.is_jammed()):
            return False
        chance = (1 - self.line_settings.loss) * min(1, sender.links[receiver] / LOWEST_GOOD_LQI)
        return chance == 1 or self.draw() < chance


def _unless_a_relay_left(relays: Path, arrive: Callable[[], object]) -> None:
    if all(relay.short_address is not None for relay in relays):
        arrive()


def _deliver(path: Path, destination: int, packet: bytes) -> None:
    if path[-1].short_address == destination:
        path[-1].receive(packet, path[-1].links[path[-2]])
