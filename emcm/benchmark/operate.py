"""Figures for the operator's commands."""

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness
from emcm.kernel.errors import EmcmError

_TYPES = ("kv2c", "i210", "i210c", "sgm3000")
_FAILING = "steps:\n  - require: ST1\n    offset: 14\n    length: 1\n    number: 99\n"


def _import_s(harness: BenchmarkHarness) -> float:
    """Time an import of scattered ids into a live fleet, until all are committed and running."""
    folder = harness.home("endpoints: [{count: 1}]")
    count = harness.size(140_000)
    rows = (f"0x{0x20000 + 7 * at:08x},M{at:09d},{_TYPES[at % 4]}\r\n" for at in range(count))
    (folder / "marriages.csv").write_text("endpoint,meter_serial,meter_type\r\n" + "".join(rows))
    with harness.live(folder):
        usage = harness.fleetctl(folder, "inventory", "import", "marriages.csv")
        if (powered := harness.fleetctl(folder, "status").answer["powered"]) != count + 1:
            raise EmcmError(f"the import left {powered:,} endpoints running, not {count + 1:,}")
    return usage.wall_s


def _report_s(harness: BenchmarkHarness) -> float:
    """Time the report on a campaign in which every endpoint fails, as failures are what it decodes."""
    folder = harness.home(f"endpoints: [{{count: {harness.size(14_000)}}}]")
    (folder / "program.yaml").write_text(_FAILING)
    with harness.live(folder, "--speed", 1000):
        harness.fleetctl(folder, "campaign", "start", "program.yaml")
        harness.fleetctl(folder, "clock", "advance", "1h")
    if harness.fleetctl(folder, "campaign", "status", 1).answer["pending"]:
        raise EmcmError("the campaign to report on has not ended")
    return harness.fleetctl(folder, "report", "-o", "report.html").wall_s


FIGURES = (
    Figure("inventory-140000", "Importing an inventory of 140,000 rows", "s", _import_s, must=10, slow=True),
    Figure("report-14000", "The HTML report on 14,000 failures", "s", _report_s, must=5),
)
