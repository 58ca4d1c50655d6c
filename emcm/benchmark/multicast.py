"""The downlink fragments that a large multicast takes with coded repair, against repair by repetition."""

import shutil
from functools import partial
from hashlib import shake_128

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness, ProcessUsage
from emcm.benchmark.scale import FULL_ACCESS_POINT

_REQUEST_BYTES = 50_000


def run_large_multicast(harness: BenchmarkHarness, multicast: str, loss_percent: int) -> ProcessUsage:
    """Send 50 KB to a full access point. It fails unless every endpoint gets the request with a good CRC."""
    folder = harness.home(
        f"radio: {{loss: {loss_percent}%, multicast: {multicast}}}\n"
        f"endpoints: [{{count: {harness.size(FULL_ACCESS_POINT)}}}]\n"
    )
    # The program only checks that ST1 differs from these bytes, so nearly all the work is the radio's.
    filler = shake_128(b"multicast").hexdigest(_REQUEST_BYTES)
    (folder / "large.yaml").write_text(f"steps: [{{require: ST1, offset: 0, not: true, hex: '{filler}'}}]\n")
    usage = harness.fleetctl(folder, "run", "large.yaml", "--state", "state")
    shutil.rmtree(folder)
    return usage


def _fragments_against_repeat(harness: BenchmarkHarness, loss_percent: int) -> float:
    coded = harness.once(run_large_multicast, "coded", loss_percent).answer["radio"]
    repeated = harness.once(run_large_multicast, "repeat", loss_percent).answer["radio"]
    return float(coded["downlink_fragments"] / repeated["downlink_fragments"])


FIGURES = (
    Figure(
        "coded-10",
        "Downlink fragments for 50 KB to 14,000 at 10 % loss, coded against repeated",
        "x",
        partial(_fragments_against_repeat, loss_percent=10),
        must=0.33,
        aim=0.28,
        slow=True,
    ),
    Figure(
        "coded-30",
        "Downlink fragments for 50 KB to 14,000 at 30 % loss, coded against repeated",
        "x",
        partial(_fragments_against_repeat, loss_percent=30),
        must=0.25,
        aim=0.2,
        slow=True,
    ),
)
