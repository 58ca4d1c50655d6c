"""What it costs to join a G3 network's nodes, and to poll each once."""

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness, ProcessUsage

NODES = 500


def _run(rig: BenchmarkHarness, nodes: int) -> ProcessUsage:
    fleet = f"g3: {{hops: 6, loss: 5%}}\nendpoints: [{{kind: g3, count: {rig.size(nodes)}}}]\n"
    return rig.fleetctl(rig.home(fleet), "g3", "run", with_floor=True)


def _floors_per_frame(rig: BenchmarkHarness, nodes: int) -> float:
    """In floors, so that a drift of the machine between two runs cancels out."""
    usage = rig.once(_run, nodes)
    # Each host checks on its modem every minute of a cycle that grows with the nodes, so USI's frames count.
    frames = usage.answer["frames"] + usage.answer["usi_frames"]
    return float(usage.cpu_s / frames / usage.floor_us)


def _cpu_s(rig: BenchmarkHarness) -> float:
    return rig.once(_run, NODES).cpu_s


def _growth(rig: BenchmarkHarness) -> float:
    return _floors_per_frame(rig, 4 * NODES) / _floors_per_frame(rig, NODES)


FIGURES = (
    Figure("g3-cpu", "Joining 500 G3 nodes over 6 hops and polling each, CPU", "s", _cpu_s, must=60),
    Figure(
        "g3-growth",
        "CPU for each G3 line or USI frame, 2,000 nodes against 500",
        "x",
        _growth,
        must=1,
        slow=True,
    ),
)
