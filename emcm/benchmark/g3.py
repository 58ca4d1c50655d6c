"""What it costs to join a G3 network's nodes, and to poll each once."""

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness, ProcessUsage

NODES = 500


def _run(harness: BenchmarkHarness, nodes: int) -> ProcessUsage:
    fleet = f"g3: {{hops: 6, loss: 5%}}\nendpoints: [{{kind: g3, count: {harness.size(nodes)}}}]\n"
    return harness.fleetctl(harness.home(fleet), "g3", "run", with_floor=True)


def _floors_per_frame(harness: BenchmarkHarness, nodes: int) -> float:
    """Return the CPU for each frame in floors, so that the machine's drift between runs cancels out."""
    usage = harness.once(_run, nodes)
    # Each host checks on its modem every minute of a cycle that grows with the nodes, so USI's frames count.
    frames = usage.answer["frames"] + usage.answer["usi_frames"]
    return float(usage.cpu_s / frames / usage.floor_us)


def _cpu_s(harness: BenchmarkHarness) -> float:
    return harness.once(_run, NODES).cpu_s


def _growth(harness: BenchmarkHarness) -> float:
    return _floors_per_frame(harness, 4 * NODES) / _floors_per_frame(harness, NODES)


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
