"""The stations of a power line, and their routes to the coordinator."""

from collections import Counter
from collections.abc import Callable, Iterator
from heapq import heappop, heappush
from itertools import pairwise

from emcm.kernel.clock import Clock
from emcm.media.plc.topology import Topology
from emcm.protocols.usi.pib import LOWEST_GOOD_LQI

BEACON = "beacon"
BOOTSTRAP = "bootstrap"
ROUTING = "routing"
DATA = "data"
COORDINATOR = 0

# The lowest link quality for BPSK, QPSK and 8PSK. Below them is robust mode.
_MODULATION_LQIS = (LOWEST_GOOD_LQI, 90, 130)


def modulation(lqi: int) -> int:
    """Return the fastest modulation that a link allows, from 0 for robust mode to 3 for 8PSK."""
    return sum(lqi >= lowest for lowest in _MODULATION_LQIS)


def link_cost(lqi: int) -> int:
    return 7 - modulation(lqi)


class MeshStation:
    """One place on the line: its links to those that it hears, and its route while it has joined."""

    def __init__(self, number: int, depth: int) -> None:
        self.number = number
        self.depth = depth
        self.links: dict[MeshStation, int] = {}
        self.short_address: int | None = None  # while it takes part in the network
        self.max_hops = 8
        self.parent: MeshStation | None = None
        self.children: dict[MeshStation, None] = {}
        self.sent_us: dict[str, int] = {}  # when it last sent each kind of frame
        self.searched_at_version = -1
        self.receive: Callable[[bytes, int], None] = lambda packet, lqi: None
        # Asked about each frame that it sends or is sent.
        self.is_jammed: Callable[[], object] | None = None


# From a station to the coordinator, both included.
Path = list[MeshStation]


def qualities(path: Path) -> list[int]:
    return [one.links[other] for one, other in pairwise(path)]


def cost(path: Path) -> int:
    return sum(map(link_cost, qualities(path)))


def weak_links(path: Path) -> int:
    return sum(lqi < LOWEST_GOOD_LQI for lqi in qualities(path))


class Mesh:
    """Keeps who has joined, under which short address, and finds their routes to the coordinator."""

    def __init__(self, clock: Clock, topology: Topology) -> None:
        self._clock = clock
        self.stations = [MeshStation(*each) for each in enumerate(topology.depths)]
        for station, links in zip(self.stations, topology.links, strict=True):
            station.links = {self.stations[number]: lqi for number, lqi in links.items()}
        self.root = self.stations[0]
        self.members: dict[int, MeshStation] = {}
        self.frames: Counter[str] = Counter()
        # Counts the joins and departures. A search is repeated only once this has changed.
        self._membership_version = 0

    def note_frame(self, station: MeshStation, kind: str) -> None:
        self.frames[kind] += 1
        station.sent_us[kind] = self._clock.now_us

    def has_heard(self, station: MeshStation, kind: str, since_us: int) -> bool:
        return any(other.sent_us.get(kind, -1) > since_us for other in station.links)

    def enter(self, station: MeshStation, short_address: int, agent: MeshStation | None = None) -> None:
        """Make a station a member, at first routed through `agent`. The address's earlier holder leaves."""
        if (holder := self.members.get(short_address)) is not None:
            self.leave(holder)
        station.short_address = short_address
        self.members[short_address] = station
        self._set_parent(station, agent if agent is not None and agent.short_address is not None else None)
        self._membership_version += 1

    def leave(self, station: MeshStation) -> None:
        if station.short_address is not None:
            del self.members[station.short_address]
            station.short_address = None
            for each in (station, *station.children):
                self._set_parent(each, None)
            self._membership_version += 1

    def known_path(self, station: MeshStation) -> Path | None:
        """Return the route to the coordinator as it stands, if it is whole."""
        path = [station]
        while (parent := path[-1].parent) is not None and len(path) <= station.max_hops:
            path.append(parent)
        return path if path[-1].short_address == COORDINATOR else None

    def path(self, station: MeshStation) -> Path | None:
        """Return the route to the coordinator, looking for another if it is broken, weak or a detour."""
        path = self.known_path(station)
        if path is not None and len(path) - 1 == station.depth and not weak_links(path):
            return path
        return path if station.searched_at_version == self._membership_version else self.discover(station)

    def discover(self, station: MeshStation) -> Path | None:
        """Search for the best route to the coordinator, and use it from now on."""
        station.searched_at_version = self._membership_version
        path = None if station.short_address is None else self._search(station)
        for child, parent in pairwise(path or ()):
            self.note_frame(parent, ROUTING)
            self._set_parent(child, parent)
        return path

    def descendants(self, station: MeshStation) -> Iterator[Path]:
        """Yield the path down to each station whose route passes through `station`, nearest first."""
        paths = [[station]]
        for path in paths:
            for child in path[-1].children:
                paths.append([*path, child])
                yield paths[-1]

    def _search(self, start: MeshStation) -> Path | None:
        """Find the route with the fewest weak links, then hops, then cost. This is A*, guided by depth."""
        frontier: list[tuple[int, int, int, int, Path]] = [(0, start.depth, 0, 0, [start])]
        reached = set()
        order = 0
        while frontier:
            weak, _, so_far, _, path = heappop(frontier)
            if (station := path[-1]) is self.root:
                return path
            if station in reached:
                continue
            reached.add(station)
            self.note_frame(station, ROUTING)
            for other, lqi in station.links.items():
                hops = len(path) + other.depth
                if other.short_address is not None and other not in reached and hops <= start.max_hops:
                    order += 1
                    rank = weak + (lqi < LOWEST_GOOD_LQI), hops, so_far + link_cost(lqi), order
                    heappush(frontier, (*rank, [*path, other]))
        return None

    @staticmethod
    def _set_parent(station: MeshStation, parent: MeshStation | None) -> None:
        if station.parent is not parent:
            if station.parent is not None:
                del station.parent.children[station]
            station.parent = parent
            if parent is not None:
                parent.children[station] = None
