"""The virtual modem as host firmware sees it, and the host as a modem sees it."""

from datetime import UTC

import pytest

from emcm.g3.host import Host
from emcm.g3.meter import CosemMeter
from emcm.g3.metrology import G3Metrology
from emcm.g3.settings import DEFAULT_PSK, ModemSettings
from emcm.kernel.clock import DAY, MINUTE, SECOND, Clock
from emcm.kernel.log import make_logger
from emcm.media.plc.line import PowerLine, PowerLineSettings
from emcm.media.plc.modem import Modem
from emcm.models.profile_file import load_profile
from emcm.protocols import ipv6
from emcm.protocols.usi import adp, pib
from emcm.protocols.usi.adp import AdpStatus, DiscoveryIndication, SerialStatus
from emcm.protocols.usi.framing import DIALECTS, Deframer


def messages(data, dialect):
    return [adp.decode(frame.payload, dialect) for frame in Deframer(dialect).feed(data)]


class LoneModem:
    """A modem on a line with no coordinator."""

    def __init__(self, dialect):
        self.clock = Clock(DAY)
        self.dialect = dialect
        self.heard = []
        line = PowerLine(self.clock, PowerLineSettings(), 1, 1)
        self.modem = Modem(line, line.mesh.stations[1], dialect)
        self.modem.write = lambda data: self.heard.extend(messages(data, dialect))

    async def ask(self, message):
        self.heard.clear()
        self.modem.receive(adp.frame(message, self.dialect))
        await self.clock.advance(MINUTE)
        return list(self.heard)


@pytest.mark.parametrize(
    ("request_", "asf", "harmony"),
    [
        (adp.Other(9, b""), [], [SerialStatus(2, 9)]),
        (adp.GetRequest(*pib.STACK_VERSION), [], [SerialStatus(1, 18)]),
        (adp.SetRequest(*pib.MAX_HOPS, 0, b"\1"), [], [SerialStatus(1, 17)]),
        (adp.SetRequest(*pib.EXTENDED_ADDRESS, 0, bytes(8)), [SerialStatus(3, 22)], [SerialStatus(1, 22)]),
        (adp.DiscoveryRequest(1), [SerialStatus(1, 12)], [SerialStatus(1, 12)]),
        (adp.Other(11, b"\0\0\0\xff\xff"), [SerialStatus(3, 11)], [SerialStatus(3, 11)]),
        (adp.Initialize(0), [SerialStatus(0, 10)], [SerialStatus(0, 10)]),
    ],
)
async def test_before_it_is_initialised(request_, asf, harmony):
    assert [await LoneModem(dialect).ask(request_) for dialect in DIALECTS] == [asf, harmony]


@pytest.mark.parametrize("dialect", DIALECTS)
async def test_the_status_of_each_request_that_cannot_be_met(dialect):
    modem = LoneModem(dialect)
    await modem.ask(adp.Initialize(0))
    for request, status in (
        (adp.GetRequest("adp", 0x7777), AdpStatus.UNSUPPORTED_ATTRIBUTE),
        (adp.GetRequest(*pib.PSK["asf"]), AdpStatus.UNSUPPORTED_ATTRIBUTE),
        (adp.GetRequest(*pib.NEIGHBOUR_TABLE, 74), AdpStatus.MAC_BAD_INDEX),
        (adp.GetRequest(*pib.ROUTE_TABLE, 0), AdpStatus.BAD_INDEX),
        (adp.SetRequest(*pib.STACK_VERSION, 0, bytes(6)), AdpStatus.READ_ONLY),
        (adp.SetRequest(*pib.EXTENDED_ADDRESS, 0, bytes(7)), AdpStatus.MAC_BAD_PARAMETER),
        (
            adp.SetRequest(*pib.PSK["asf"], 0, bytes(16)),
            0 if dialect == "asf" else AdpStatus.UNSUPPORTED_ATTRIBUTE,
        ),
        (adp.DiscoveryRequest(15), AdpStatus.NO_BEACON),
        (adp.JoinRequest(0x781D, 0), AdpStatus.TIMEOUT),
        (adp.DataRequest(1, 1, 0, bytes(40)), AdpStatus.INVALID_REQUEST),
        (adp.RouteDiscoveryRequest(0, 8), AdpStatus.INVALID_REQUEST),
        (adp.LeaveRequest(), AdpStatus.INVALID_REQUEST),
        (adp.ResetRequest(), AdpStatus.OK),
    ):
        assert [confirm.status for confirm in await modem.ask(request)] == [status], request


class ScriptedModem:
    """A modem for a real host to drive. It agrees to everything, but for what `replies` says."""

    def __init__(self, replies, dialect="harmony"):
        self.clock = Clock(9 * DAY)
        self.sent = []
        self._replies = replies
        self._dialect = dialect
        meter = CosemMeter(
            G3Metrology(load_profile("generic").service, 1, 0x2A, UTC, 0), lambda: self.clock.now_us
        )
        self.host = Host(
            self.clock, meter, ModemSettings(dialect), None, 1, make_logger(self.clock), self._on_request
        )

    def say(self, *replies):
        self.clock.call_later(
            0, self.host.port.receive, b"".join(adp.frame(m, self._dialect) for m in replies)
        )

    def _on_request(self, data):
        [request] = messages(data, self._dialect)
        self.sent.append(((self.clock.now_us - 9 * DAY) / SECOND, request))
        if type(request) in self._replies:
            self.say(*self._replies[type(request)])
        elif isinstance(request, adp.Initialize):
            self.say(adp.Other(50, b"?"), adp.BufferIndication(1), SerialStatus(0, 10))
        elif isinstance(request, adp.SetRequest):
            self.say(adp.SetConfirm(request.layer, 0, request.attribute, request.index))
        elif isinstance(request, adp.GetRequest):
            value = b"\0\5" if (request.layer, request.attribute) == pib.SHORT_ADDRESS else b"\0"
            self.say(adp.GetConfirm(request.layer, 0, request.attribute, request.index, value))

    async def run(self, seconds):
        await self.clock.advance(seconds * SECOND)
        self.host.go_on_battery()

    def of(self, kind):
        return [(at_s, request) for at_s, request in self.sent if isinstance(request, kind)]


HEARD = [DiscoveryIndication(0x1234, 60, 7, 9), adp.DiscoveryConfirm(0)]
JOINS = {
    adp.DiscoveryRequest: HEARD,
    adp.JoinRequest: [adp.JoinConfirm(0, 5, 0x1234)],
    adp.RouteDiscoveryRequest: [adp.RouteDiscoveryConfirm(0)],
}


async def test_a_silent_modem_is_tried_four_times_and_reset():
    await (script := ScriptedModem({adp.Initialize: []})).run(14)
    assert [(at_s, adp.command_of(m)) for at_s, m in script.sent] == [
        (0, 10),
        (3, 10),
        (6, 10),
        (9, 10),
        (12, 16),
        (13, 10),
    ]


@pytest.mark.parametrize("dialect", DIALECTS)
async def test_the_settings_before_and_after_a_join(dialect):
    await (script := ScriptedModem(JOINS, dialect)).run(140)
    written = [((r.layer, r.attribute), r.index, r.value.hex()) for _, r in script.of(adp.SetRequest)]
    assert written[:8] == [
        (("mac", 0x08000001), 0, "020000000000002a"),
        (("adp", 0x07), 0, "00020150fe80000000000000781d"),
        (("adp", 0x07), 1, "00020130112233445566"),
        (("adp", 0x12), 0, "00b4"),
        (("adp", 0x24), 0, "01"),
        (("adp", 0x20), 0, "005a"),
        (("adp", 0x0F), 0, "0a"),
        (("adp", 0x080000C2) if dialect == "asf" else ("lbp", 2), 0, DEFAULT_PSK.hex()),
    ]
    assert written[-2] == (("adp", 0x07), 0, "00020150fe800000000000001234")
    assert (written[-1][0], len(written[-1][2]) // 2, written[-1][2][22:38]) == (
        ("adp", 1),
        27,
        "fd00000000021234",
    )
    first_s, second_s = [at_s for at_s, r in script.of(adp.GetRequest) if r.attribute == 0x53]
    assert second_s - first_s == pytest.approx(60)


async def test_the_agent_is_the_cheapest_that_is_heard_well_and_is_tried_three_times():
    beacons = [(52, 1, 0), (200, 2, 0x7FF), (200, 3, 9), (53, 4, 8), (90, 5, 8), (70, 6, 8)]
    heard = [*(DiscoveryIndication(1, *each) for each in beacons), adp.DiscoveryConfirm(0)]
    refused = [adp.JoinConfirm(AdpStatus.NOT_PERMITTED, 0xFFFF, 1)]
    await (script := ScriptedModem({adp.DiscoveryRequest: heard, adp.JoinRequest: refused})).run(21)
    (scan_s, _), (again_s, _) = script.of(adp.DiscoveryRequest)
    joins = [(round(at_s - scan_s), r.agent) for at_s, r in script.of(adp.JoinRequest)]
    assert (joins[:3], round(again_s - scan_s)) == ([(2, 5), (4, 5), (6, 5)], 16)


async def test_a_scan_or_a_join_that_never_ends():
    await (script := ScriptedModem({})).run(50)
    (first_s, _), (second_s, _) = script.of(adp.DiscoveryRequest)
    assert second_s - first_s == pytest.approx(30 + 10)
    await (script := ScriptedModem({adp.DiscoveryRequest: HEARD})).run(130)
    assert script.host.modem_resets == 1


async def test_it_answers_the_sender_on_either_address_and_starts_again_when_kicked():
    script = ScriptedModem(JOINS)
    await script.clock.advance(20 * SECOND)
    release = bytes.fromhex("0001001000010005 6203800100")
    sender = ipv6.link_local(0x1234, 9)
    ours = ipv6.link_local(0x1234, 5), ipv6.unique_local(0x1234, bytes.fromhex("020000000000002a"))
    for address, port in ((ours[0], 61617), (ours[1], 61617), (ours[0], 7), (sender, 61617)):
        packet = ipv6.build_packet(ipv6.UdpDatagram(sender, address, 4000, port, release))
        script.say(adp.DataIndication(99, packet[:-1]), adp.DataIndication(99, packet))
    script.say(adp.LeaveIndication())
    await script.run(20)
    answers = [(r.handle, *ipv6.parse_packet(r.packet)[:4]) for _, r in script.of(adp.DataRequest)]
    assert answers == [(1, ours[0], sender, 61617, 4000), (2, ours[1], sender, 61617, 4000)]
    assert (len(script.of(adp.JoinRequest)), len(script.of(adp.Initialize))) == (2, 1)
