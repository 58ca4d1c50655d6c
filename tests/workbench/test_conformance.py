import asyncio
import json
from xml.etree import ElementTree

import pytest

from emcm.client.settings import ClientSettings
from emcm.kernel.clock import Clock
from emcm.links.ports import line_to
from emcm.links.serial_port import PtyLine
from emcm.media.serial_line import MemoryLine
from emcm.meter import server
from emcm.meter.device import Meter
from emcm.meter.port import Port, PortOptions
from emcm.meter.services import BASE
from emcm.models.profile_file import load_profile, shipped_profiles
from emcm.workbench.conformance.suite import CHECKS, conform
from tests.helpers.broken_meters import BROKEN, HastyLine, SpeedLine, with_timing
from tests.helpers.emulated_meter import START_US, Cable, QuirkyPort, profile

PROTOCOLS = ["c1218", "c1221"]
KEY = b"8 bytes!"
C1221_ONLY = {"timing_setup", "authentication"}


async def judge(port, line=SpeedLine, **settings):
    clock = Clock(START_US)
    verdicts = await clock.run(conform(line(clock, port), ClientSettings(**settings)))
    return {verdict.name: verdict for verdict in verdicts}


async def judge_fully(kind, protocol, line=SpeedLine, meter=None):
    key = KEY if protocol == "c1221" else None
    port = kind(meter or Meter(profile()), protocol, options=PortOptions(key=key))
    return await judge(port, line, protocol=protocol, key=key, session_baud=19200)


def having(passed, verdicts):
    return {name for name, verdict in verdicts.items() if verdict.passed is passed}


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("name", shipped_profiles())
async def test_every_shipped_profile_passes(name, protocol):
    verdicts = await judge_fully(Port, protocol, meter=Meter(load_profile(name)))
    assert having(False, verdicts) == set()
    assert having(None, verdicts) == {"light_levels"} | (C1221_ONLY if protocol == "c1218" else set())


@pytest.mark.parametrize(
    ("protocol", "name", "kind", "words", "others"),
    [
        pytest.param(protocol, *case, id=f"{protocol}-{case[0]}")
        for case in BROKEN
        for protocol in PROTOCOLS
        if protocol == "c1221" or case[0] not in C1221_ONLY
    ],
)
async def test_a_meter_broken_in_one_way_fails_that_test(protocol, name, kind, words, others):
    verdicts = await judge_fully(kind, protocol)
    assert words in verdicts[name].detail
    assert having(False, verdicts) == {name, *others.split()}


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_a_meter_that_answers_too_soon(protocol):
    assert having(False, await judge_fully(Port, protocol, HastyLine)) == {"turnaround"}


def test_no_test_lacks_a_broken_meter():
    assert set(CHECKS) - {case[0] for case in BROKEN} == {"turnaround", "light_levels"}


@pytest.mark.parametrize(("protocol", "failed"), [("c1218", set()), ("c1221", {"retry"})])
async def test_three_replies_on_naks_are_enough_only_in_c1218(protocol, failed):
    assert having(False, await judge_fully(with_timing(sends_on_nak=3), protocol)) == failed


async def test_it_sends_no_write_and_no_password_through_a_probe_that_echoes():
    port = QuirkyPort(Meter(profile()))
    verdicts = await judge(Cable(port, echo=True), MemoryLine, password=bytes(20), allow_writes=True)
    assert having(False, verdicts) == set()
    assert {request[0] for request in port.requests} == {0x20, 0x21, 0x3F, 0x50, 0x52, 0x60, 0x61}
    assert port.state == BASE


async def test_a_meter_that_lacks_negotiation_fails_nothing():
    port = QuirkyPort(
        Meter(profile()), lambda asked, honest: b"\x02" if asked[0] >> 4 == 6 else honest(asked)
    )
    verdicts = await judge(port)
    assert having(False, verdicts) == set()
    assert {"negotiation", "negotiation_ends", "multi_packet"} < having(None, verdicts)


async def test_the_times_are_the_meters():
    verdicts = await judge_fully(with_timing(character_us=700_000, ack_us=2_500_000), "c1218")
    assert 700_000 < verdicts["character_gap"].measured_us["nak"] < 710_000
    assert 2_500_000 < verdicts["ack_timeout"].measured_us["repeat"] < 2_550_000


@pytest.mark.parametrize("rubbish", [b"\xfe" * 40, b"\xee\0\0\0\xff\xff", b"\x06\xee\0\0\0\0\0\0\0"])
async def test_rubbish_gets_verdicts(rubbish):
    verdicts = await judge(Cable(Port(Meter(profile())), to_client=lambda _: rubbish), MemoryLine)
    assert list(verdicts) == list(CHECKS)
    assert having(False, verdicts) & {"contact", "ack"}


async def test_an_unplugged_port_keeps_the_verdicts_so_far():
    line = PtyLine()
    await line.open()
    serving = asyncio.create_task(server.serve(line, Port(Meter(profile()))))
    verdicts = await conform(line_to(line.name), ClientSettings(), ["ack", "nak"], lambda _: serving.cancel())
    assert [verdict.passed for verdict in verdicts] == [True, False, None]
    assert "has gone" in verdicts[1].detail


def test_the_command_reports_a_failure_in_json_and_junit(fleetctl, serve_meter, tmp_path):
    address = serve_meter("--pty", "--protocol", "c1221")
    flags = ["--only", "ack,character_gap,identify,light-levels", "--junit", "out.xml", "--json"]
    tests = json.loads(fleetctl("meter", "conform", "--port", address, *flags, status=1).stdout)["tests"]
    found = [(test["name"], test["passed"]) for test in tests]
    assert found[:3] == [("contact", True), ("ack", True), ("character_gap", True)]
    assert found[3:] == [("identify", False), ("light_levels", None)]
    assert set(tests[1]["measured_ms"]) == {"ack", "reply"}
    cases = list(ElementTree.parse(tmp_path / "out.xml").iter("testcase"))
    assert [[child.tag for child in case] for case in cases] == [[], [], [], ["failure"], ["skipped"]]
    assert "check --protocol" in cases[3][0].text


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--only", "nack"], 2, "did you mean 'nak'"),
        (["--junit", "no/out.xml"], 2, "folder does not exist"),
        ([], 3, "can't open missing"),
    ],
)
def test_bad_input(fleetctl, flags, status, words):
    assert words in fleetctl("meter", "conform", "--port", "missing", *flags, status=status).stderr


@pytest.mark.accept
@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_every_shipped_profile_passes_in_real_time(serve_meter, protocol):
    places = [["--pty"], ["--listen", "127.0.0.1:0"]]
    addresses = [
        serve_meter(*where, "--profile", name, "--protocol", protocol)
        for name in shipped_profiles()
        for where in places
    ]
    settings = ClientSettings(protocol, session_baud=19200)
    runs = await asyncio.gather(*(conform(line_to(address), settings) for address in addresses))
    assert [verdict for verdicts in runs for verdict in verdicts if verdict.passed is False] == []
    assert all(sum(verdict.passed is True for verdict in verdicts) >= len(CHECKS) - 3 for verdicts in runs)
