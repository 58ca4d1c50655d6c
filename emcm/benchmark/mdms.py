"""The figures for the MDMS interface: many on-demand reads at once, through CIM over SOAP."""

import asyncio
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from emcm.benchmark.figure import Figure
from emcm.benchmark.harness import BenchmarkHarness
from emcm.controller.metering import queries
from emcm.fleet.file import FIRST_ID
from emcm.kernel import event_loop
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.notation import format_endpoint
from emcm.runtime.state_queries import snapshot

if TYPE_CHECKING:
    import aiohttp

_READS = 100
_FLEET = """
metering: true
mdms: {{listen: "127.0.0.1:0"}}
radio: {{uplink_bps: 20000}}
endpoints: [{{count: {count}, meter: {{profile: kv2c}}}}]
"""


class _ReadResults(NamedTuple):
    """What one run measured."""

    right_percent: float
    slowest_s: float


def _measure_reads(harness: BenchmarkHarness) -> _ReadResults:
    count = harness.size(_READS)
    home = harness.home(_FLEET.format(count=count))
    with harness.live(home):
        harness.fleetctl(home, "clock", "advance", "10m")
        url = harness.fleetctl(home, "status").answer["mdms"]
        return event_loop.run(_read_all(url, home / ".emcm", range(FIRST_ID, FIRST_ID + count)))


async def _read_all(url: str, state: Path, addresses: range) -> _ReadResults:
    """Read every meter at once. An answer is right if it has the values that its own meter reported."""
    import aiohttp

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        began_us = monotonic_us()
        answers = await asyncio.gather(*(_read_meter(session, url, address) for address in addresses))
        slowest_s = (monotonic_us() - began_us) / SECOND
    reported = {}
    async with snapshot(state) as store:
        async for readings in queries.readings(store, addresses):
            reported[readings[0].endpoint] = [each.value for each in readings if each.source == "on_demand"]
    right = sum(
        bool(values) and values == reported.get(address)
        for address, values in zip(addresses, answers, strict=True)
    )
    return _ReadResults(100 * right / len(addresses), slowest_s)


async def _read_meter(session: "aiohttp.ClientSession", url: str, address: int) -> list[Decimal]:
    """Return the values that a CIM get gives, or none if the answer is for another call or another meter."""
    # Imported here, so that the other figures don't load lxml.
    from emcm.formats import xml
    from emcm.mdms import soap
    from emcm.mdms.cim.builder import READINGS, CimMessageBuilder

    meter = format_endpoint(address)
    call_id = f"read {address}"
    request = CimMessageBuilder(f"{READINGS}RequestMessage", f"{READINGS}Message")
    request.add_header("get", READINGS, now_us=0, message_id=call_id, correlation_id=call_id)
    request.add_request(meter)
    async with session.post(f"{url}/cim", data=soap.wrap(request.finish())) as response:
        body = soap.unwrap(await response.read()).body
    meter_reading = "Payload/MeterReadings/MeterReading"
    is_for_this_call = xml.text_at(body, "Header/CorrelationID") == call_id
    is_for_this_meter = xml.text_at(body, f"{meter_reading}/Meter/mRID") == meter
    if not (is_for_this_call and is_for_this_meter):
        return []
    return [Decimal(xml.text_of(value)) for value in xml.find_all(body, f"{meter_reading}/Readings/value")]


# fmt: off
FIGURES = (
    Figure("soap-answers", "100 SOAP reads at once that get their own answer", "%",
           lambda harness: harness.once(_measure_reads).right_percent, must=100, more_is_better=True),
    Figure("soap-slowest", "The slowest of those reads, at 20 kbit/s", "s",
           lambda harness: harness.once(_measure_reads).slowest_s, must=60),
)
# fmt: on
