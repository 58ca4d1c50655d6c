"""Figures for the operator's commands."""

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness
from emcm.kernel.errors import EmcmError

_TYPES = ("kv2c", "i210", "i210c", "sgm3000")
_FAILING = "steps:\n  - require: ST1\n    offset: 14\n    length: 1\n    number: 99\n"


def _import_s(rig: BenchmarkHarness) -> float:
    """Scattered ids, into a live fleet. When the command returns, all are committed and running."""
    home, count = rig.home("endpoints: [{count: 1}]"), rig.size(140_000)
    rows = (f"0x{0x20000 + 7 * at:08x},M{at:09d},{_TYPES[at % 4]}\r\n" for at in range(count))
    (home / "marriages.csv").write_text("endpoint,meter_serial,meter_type\r\n" + "".join(rows))
    with rig.live(home):
        usage = rig.fleetctl(home, "inventory", "import", "marriages.csv")
        if (powered := rig.fleetctl(home, "status").answer["powered"]) != count + 1:
            raise EmcmError(f"the import left {powered:,} endpoints running, not {count + 1:,}")
    return usage.wall_s


def _report_s(rig: BenchmarkHarness) -> float:
    """Every endpoint fails, because failures are what the report has to decode."""
    home = rig.home(f"endpoints: [{{count: {rig.size(14_000)}}}]")
    (home / "program.yaml").write_text(_FAILING)
    with rig.live(home, "--speed", 1000):
        rig.fleetctl(home, "campaign", "start", "program.yaml")
        rig.fleetctl(home, "clock", "advance", "1h")
    if rig.fleetctl(home, "campaign", "status", 1).answer["pending"]:
        raise EmcmError("the campaign to report on has not ended")
    return rig.fleetctl(home, "report", "-o", "report.html").wall_s


FIGURES = (
    Figure("inventory-140000", "Importing an inventory of 140,000 rows", "s", _import_s, must=10, slow=True),
    Figure("report-14000", "The HTML report on 14,000 failures", "s", _report_s, must=5),
)
