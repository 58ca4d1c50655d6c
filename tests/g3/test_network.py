"""Whole G3 networks in virtual time."""

from contextlib import asynccontextmanager, suppress
from itertools import pairwise

import pytest

from emcm.controller.metering import queries
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.injector import FaultInjector
from emcm.fleet.file import FIRST_ID, parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.fleet.g3 import report, waiting
from emcm.formats.forms import fill
from emcm.formats.yaml_tree import YamlTree
from emcm.g3.host import Host
from emcm.g3.modem_port import ModemError
from emcm.g3.names import POWER_DOWN
from emcm.g3.registry import NodeRegistry
from emcm.g3.stored import RegisteredNode
from emcm.kernel.clock import DAY, HOUR, MINUTE, SECOND
from emcm.kernel.errors import InputError
from emcm.media.plc.topology import lay_out
from emcm.meter.device import Meter
from emcm.meter.metrology import start_counting
from emcm.protocols import bootstrap, ipv6
from emcm.protocols.dlms.association import AARQ, RLRQ
from emcm.protocols.usi import pib
from emcm.protocols.usi.framing import UsiError
from emcm.scenario.file import parse_scenario
from emcm.scenario.play import play


@pytest.fixture
def opened(tmp_path):
    @asynccontextmanager
    async def open_(text, state="state"):
        async with open_fleet(parse_fleet_config(text), tmp_path / state) as fleet:
            injector = FaultInjector(fleet)
            fleet.fault = lambda kind, **keys: injector.inject(
                fill(Fault, YamlTree("", {"fault": kind, **{key.rstrip("_"): v for key, v in keys.items()}}))
            )
            yield fleet

    return open_


async def all_polled(fleet, addresses=None, within_us=8 * HOUR):
    network = fleet.g3
    since_us = fleet.clock.now_us
    due = addresses or list(network.endpoints)
    return await fleet.run(
        waiting.until(network, lambda: not waiting.unpolled(network, due, since_us), within_us)
    )


@pytest.mark.parametrize("nodes", [16, pytest.param(500, marks=pytest.mark.accept)])
async def test_all_join_are_polled_and_come_back_but_the_impostor(opened, nodes):
    text = f"""
        g3: {{hops: 6, loss: 10%}}
        endpoints:
          - {{kind: g3, count: {nodes // 2}}}
          - {{kind: g3, count: {nodes // 2}, modem: {{dialect: asf}}}}
          - {{kind: g3, modem: {{psk: wrong}}}}
        """
    honest = list(range(FIRST_ID, FIRST_ID + nodes))
    async with opened(text) as fleet:

        def each(key):
            return [entry.get(key) for entry in report.status(fleet.g3)["endpoints"]]

        assert await all_polled(fleet, honest)
        assert {entry.get("hops") for entry in report.topology(fleet.g3)["endpoints"]} == {*range(1, 7), None}
        shorts = each("short_address")
        assert sorted(shorts[:-1]) == list(range(1, nodes + 1))

        fleet.fault("power", for_="10m")
        assert set(each("state")) == {"battery"}
        assert await all_polled(fleet, honest)
        assert min(each("joins")[:-1]) == 2

        fleet.fault("modem_hang", to=hex(FIRST_ID))
        assert await all_polled(fleet, honest)
        assert each("modem_resets") == [1] + [0] * nodes

        fleet.fault("coordinator_restart", for_="5m")
        assert report.status(fleet.g3)["coordinator"] == "down"
        assert await all_polled(fleet, honest)
        assert each("short_address") == shorts
        assert (each("joins")[-1], each("problem")[-1]) == (0, "the coordinator declined the PSK")


async def test_tables_that_are_read_follow_a_relay_that_fails(opened):
    async with opened("g3: {hops: 2}\nendpoints: [{kind: g3, count: 6}]") as fleet:
        endpoints = list(fleet.g3.endpoints.values())
        assert await all_polled(fleet)
        leaf = endpoints[-1]
        relay = next(
            endpoint for endpoint in endpoints if endpoint.modem.station is leaf.modem.station.parent
        )
        short_address = relay.modem.station.short_address
        seen = leaf.host._meter
        assert [(r.destination, r.next_hop, r.hops) for r in seen.routes] == [(0, short_address, 2)]
        assert (short_address, leaf.modem.station.links[relay.modem.station]) in [
            (n.short_address, n.lqi) for n in seen.neighbours
        ]
        assert leaf.modem.station.short_address in [route.destination for route in relay.host._meter.routes]

        fleet.fault("power", to=hex(relay.metrology.serial), for_="1d")
        assert await all_polled(
            fleet, [endpoint.metrology.serial for endpoint in endpoints if endpoint is not relay]
        )
        assert seen.routes[0].next_hop != short_address
        assert short_address not in [neighbour.short_address for neighbour in seen.neighbours]
        await fleet.advance(2 * MINUTE)
        assert fleet.g3.nodes[relay.metrology.serial].last_error == "no route"


async def test_silence_and_a_wrong_password_fail_only_their_nodes(opened, monkeypatch):
    monkeypatch.setenv("OTHER", "another")
    text = """
        g3: {hops: 1}
        endpoints:
          - {kind: g3}
          - {kind: g3, meter: {password_env: OTHER}}
          - {group: cut, kind: g3, modem: {watch_every: 1h}}
        """
    async with opened(text) as fleet:
        await fleet.run(waiting.join_and_poll(fleet.g3, 1))
        fleet.fault("unplug", to="cut", for_="1h")
        await fleet.advance(5 * MINUTE)
        good, locked, cut = report.status(fleet.g3)["endpoints"]
    assert (good["success_rate"], locked["success_rate"]) == (1, 0)
    assert "the password is wrong" in locked["problem"]
    assert (cut["problem"], 0 < cut["success_rate"] < 1) == ("no answer in 50s", True)
    assert 0 < sum(good["object_seconds"].values()) < good["mean_poll_seconds"]


async def test_it_measures_what_an_ansi_meter_would_less_its_outages(opened):
    text = "timezone: Europe/Paris\ng3: {cycle_gap: 1h}\nendpoints: [{kind: g3, meter: {profile: i210}}]"
    async with opened(text) as fleet:
        began_s = fleet.clock.now_us // SECOND
        profile = fleet.g3.specs[FIRST_ID].profile
        await fleet.advance(30 * MINUTE)
        fleet.fault("power", for_="2h")
        await fleet.advance(HOUR)
    async with opened(text) as fleet:
        metrology = fleet.g3.endpoints[FIRST_ID].metrology
        assert report.status(fleet.g3)["endpoints"][0]["state"] == "battery"
        await fleet.advance(5 * HOUR)
        ansi = Meter(profile, serial=FIRST_ID, seed=1, zone=fleet.config.zone)
    used = [
        start_counting(ansi, began_s).load.energy(began_s + minutes * 60)[0]
        for minutes in (0, 30, 150, 180, 240)
    ]
    spans = [after - before for before, after in pairwise(used)]
    assert min(spans) > 0
    rows = [metrology.row(began_s + hours * 3600)[:2] for hours in range(1, 5)]
    assert rows == [(POWER_DOWN, spans[0]), (POWER_DOWN, 0), (POWER_DOWN, spans[2]), (0, spans[3])]
    ends_s = metrology.row_times_s(began_s + 4 * 3600)
    assert sum(metrology.row(end_s)[1] for end_s in ends_s) == metrology.totals(ends_s[-1])[0]
    assert metrology.instruments(began_s)[2:6] == (0, 0, 0, 0)
    assert len(metrology.row_times_s(began_s + 100 * DAY // SECOND)) == 2160


async def test_a_node_that_leaves_the_file_is_no_longer_polled(opened):
    async with opened("endpoints: [{kind: g3, count: 3}]") as fleet:
        assert await all_polled(fleet)
    async with opened("endpoints: [{kind: g3, count: 2}, {count: 1}]") as fleet:
        assert await all_polled(fleet)
        assert [node.joins for node in fleet.g3.nodes.values()] == [2, 2]


@pytest.mark.parametrize(("nodes", "hops"), [(1, 6), (6, 6), (7, 1), (500, 6), (3000, 10)])
def test_every_ring_has_a_good_way_inward(nodes, hops):
    depths, links = lay_out(nodes, hops, 5)
    assert (len(depths), set(depths)) == (nodes + 1, set(range(min(nodes, hops) + 1)))
    for depth, heard in list(zip(depths, links, strict=True))[1:]:
        assert any(depths[other] == depth - 1 and lqi >= 53 for other, lqi in heard.items())
        assert all(abs(depths[other] - depth) <= 1 for other in heard)
    assert lay_out(nodes, hops, 6).links != links


def _any_psk_will_do(monkeypatch):
    sign = bootstrap.sign
    monkeypatch.setattr(bootstrap, "sign", lambda _, *rest: sign(b"", *rest))


def _modem_is_never_reset(monkeypatch):
    monkeypatch.setattr(Host, "_supervise", lambda host: _once(host._run()))


async def _once(run):
    with suppress(ModemError):
        await run


def _cursor_is_not_kept(monkeypatch):
    save = NodeRegistry.save

    def planted(registry, node):
        kept = node.last_row_s
        node.last_row_s = 0
        save(registry, node)
        node.last_row_s = kept

    monkeypatch.setattr(NodeRegistry, "save", planted)


@pytest.mark.parametrize(
    ("plant", "invariant"),
    [
        (lambda _: None, None),
        (_any_psk_will_do, "g3_psk_required"),
        (_modem_is_never_reset, "g3_recovers"),
        (_cursor_is_not_kept, "g3_intervals_kept"),
    ],
)
def test_the_checkers_catch_a_planted_bug(monkeypatch, plant, invariant):
    text = """
        fleet: {g3: {hops: 1}, endpoints: [{kind: g3}, {kind: g3, modem: {psk: wrong}}]}
        steps: [{wait: 5m}, {fault: coordinator_restart}, {fault: modem_hang}]
        """
    plant(monkeypatch)
    violation = play(parse_scenario(text, "case.yaml")).violation
    assert (violation and violation.invariant) == invariant


@pytest.mark.parametrize(
    ("fault", "words"),
    [("fault: echo, to: street", "takes no fault echo"), ("fault: kick, to: north", "is for G3 endpoints")],
)
def test_a_fault_for_the_other_kind_is_refused(fault, words):
    text = f"fleet: {{endpoints: [{{group: north}}, {{group: street, kind: g3}}]}}\nsteps: [{{{fault}}}]"
    with pytest.raises(InputError, match=words):
        play(parse_scenario(text, "case.yaml"))


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("endpoints:\n- kind: g4", 2, "g3"),
        ("endpoints:\n- count: 1\n  modem: {dialect: asf}", 3, "add `kind: g3`"),
        ("g3: {hops: 2}\nendpoints: [{count: 1}]", 1, "no endpoint is on this power line"),
        ("g3:\n  hops: 11\nendpoints: [{kind: g3}]", 2, "1 to 10"),
        ("g3:\n  cycle_gap: 0\nendpoints: [{kind: g3}]", 2, "1s to 1d"),
        ("g3:\n  psk_env: SHORT\nendpoints: [{kind: g3}]", 2, "32 hex digits"),
        ("g3:\n  password_env: abcd\nendpoints: [{kind: g3}]", 2, "not set"),
        ("endpoints:\n- kind: g3\n  modem:\n    psk: abcd", 4, "psk_env"),
        ("endpoints:\n- kind: g3\n  meter:\n    port: /dev/null", 4, "g3 host --port"),
        ("endpoints:\n- kind: g3\n  meter:\n    profile: kv2", 4, "kv2c"),
        ("endpoints:\n- {kind: g3, count: 10001}", 1, "10,000"),
        ("endpoints:\n- {count: 2, first_id: 1}\n- {kind: g3, first_id: 2}", 3, "overlaps"),
    ],
)
def test_a_mistake_in_the_fleet_file(monkeypatch, text, line, words):
    monkeypatch.setenv("SHORT", "abcd")
    with pytest.raises(InputError) as caught:
        parse_fleet_config(text)
    assert (caught.value.line, words in str(caught.value), "abcd" in str(caught.value)) == (line, True, False)


def requests_to_nodes(fleet):
    """A list that gains the APDU of each request that the coordinator sends."""
    apdus = []

    def watch(packet):
        datagram = ipv6.parse_packet(packet)
        if datagram.source == ipv6.link_local(fleet.g3.config.line_settings.pan, 0):
            apdus.append(datagram.payload[8:])

    fleet.g3.line.watchers.append(watch)
    return apdus


async def test_a_refused_password_is_not_sent_again_until_the_coordinator_boots(opened, monkeypatch):
    monkeypatch.setenv("OTHER", "another password")
    async with opened("endpoints: [{kind: g3, meter: {password_env: OTHER}}]") as fleet:
        sent = requests_to_nodes(fleet)
        await fleet.run(waiting.join_and_poll(fleet.g3, 3))
        await fleet.advance(10 * MINUTE)
        assert [apdu[0] for apdu in sent] == [AARQ]
        assert "password is wrong" in report.status(fleet.g3)["endpoints"][0]["problem"]
        fleet.g3.concentrator.restart(SECOND)
        await fleet.advance(10 * MINUTE)
        assert [apdu[0] for apdu in sent] == [AARQ, AARQ]


async def test_a_table_that_cannot_be_read_fails_the_poll_which_still_releases(opened, monkeypatch):
    def unreadable(_):
        raise UsiError("an entry of another size")

    monkeypatch.setattr(pib.Neighbour, "unpack", unreadable)
    async with opened("endpoints: [{kind: g3}]") as fleet:
        sent = requests_to_nodes(fleet)
        await fleet.run(waiting.join_and_poll(fleet.g3, 1))
        assert "temporary failure" in report.status(fleet.g3)["endpoints"][0]["problem"]
        assert sent[-1][0] == RLRQ


async def test_a_first_poll_that_comes_late_reads_every_row_that_the_meter_holds(opened):
    text = "g3: {idle_wait: 5h}\nendpoints: [{kind: g3, modem: {watch_every: 1h}}]"
    async with opened(text) as fleet:
        assert await all_polled(fleet)
        await fleet.committed()
        [stored] = [own async for own in queries.readings(fleet.store, [FIRST_ID], 0, fleet.clock.now_us)]
        assert len({reading.time_us for reading in stored}) == 48 + 5


def test_a_node_is_stored_as_release_0_1_stored_it():
    node = RegisteredNode(7, 1, 2, 3, 4, 5, 6, 8, "no route", object_us={"clock": 9})
    node.add_to_digest("polled", 10, "", b"\x00")
    assert node.row() == (
        7,
        1,
        2,
        3,
        4,
        5,
        6,
        8,
        "no route",
        bytes.fromhex("691da4c9de5b7377c9d9912dd8df5701"),
        '{"clock": 9}',
    )
    assert RegisteredNode.from_row(node.row()) == node
