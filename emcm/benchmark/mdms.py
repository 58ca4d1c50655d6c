"""On-demand reads over SOAP, many at once."""

import asyncio
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness
from emcm.controller.metering import queries
from emcm.fleet.file import FIRST_ID
from emcm.fleet.state import snapshot
from emcm.kernel import event_loop
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.notation import format_endpoint
from emcm.mdms import soap
from emcm.mdms.cim.messages import READINGS, NamespaceStyle, header, message
from emcm.mdms.markup import content, each, leaf, node, text

_READS = 100
_FLEET = """
metering: true
mdms: {{listen: "127.0.0.1:0"}}
radio: {{uplink_bps: 20000}}
endpoints: [{{count: {count}, meter: {{profile: kv2c}}}}]
"""


class _Reads(NamedTuple):
    right_percent: float
    slowest_s: float


def _reads(rig: BenchmarkHarness) -> _Reads:
    count = rig.size(_READS)
    home = rig.home(_FLEET.format(count=count))
    with rig.live(home):
        rig.fleetctl(home, "clock", "advance", "10m")
        url = rig.fleetctl(home, "status").answer["mdms"]
        return event_loop.run(_read_all(url, home / ".emcm", range(FIRST_ID, FIRST_ID + count)))


async def _read_all(url: str, state: Path, addresses: range) -> _Reads:
    """An answer is right if it has its call's id, its meter, and the values that the meter reported."""
    import aiohttp

    async def read(address: int) -> list[Decimal] | None:
        meter, token = format_endpoint(address), f"read {address}"
        parts = header("get", READINGS, 0, token, token), node("w:Request", leaf("m:ID", meter))
        request = message(f"{READINGS}RequestMessage", f"{READINGS}Message", NamespaceStyle(), *parts)
        async with session.post(f"{url}/cim", data=soap.wrap(request)) as response:
            body = soap.unwrap(await response.read()).body
        inside = "Payload/MeterReadings/MeterReading"
        if (text(body, "Header/CorrelationID"), text(body, f"{inside}/Meter/mRID")) != (token, meter):
            return None
        return [Decimal(content(value)) for value in each(body, f"{inside}/Readings/value")]

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        began_us = monotonic_us()
        answers = await asyncio.gather(*map(read, addresses))
        slowest_s = (monotonic_us() - began_us) / SECOND
    async with snapshot(state) as store:
        stored = {
            own[0].endpoint: [reading.value for reading in own if reading.source == "on_demand"]
            async for own in queries.readings(store, addresses)
        }
    right = sum(
        bool(got) and got == stored.get(address) for address, got in zip(addresses, answers, strict=True)
    )
    return _Reads(100 * right / len(addresses), slowest_s)


# fmt: off
FIGURES = (
    Figure("soap-answers", "100 SOAP reads at once that get their own answer", "%",
           lambda rig: rig.once(_reads).right_percent, must=100, more_is_better=True),
    Figure("soap-slowest", "The slowest of those reads, at 20 kbit/s", "s",
           lambda rig: rig.once(_reads).slowest_s, must=60),
)
# fmt: on
