from dataclasses import fields, replace

import pytest
from typer.testing import CliRunner

from emcm import __version__
from emcm.cli.main import app
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.fleet import open_fleet
from emcm.fleet.role import Role
from emcm.kernel.errors import InputError
from emcm.protocols.pb import backhaul_pb2 as pb
from emcm.runtime.backhaul.batches import IncomingBatches
from emcm.runtime.backhaul.handshake import PROTOCOL, find_refusal, fingerprint

TEXT = "timezone: America/Chicago\nradio: {loss: 10%, endpoints_per_access_point: 2}\nendpoints: [{count: 4}]"
FLEET = fingerprint(parse_fleet_config(TEXT))
TIES = {"identity": "hub", "shards": "2", "shard 1": "one"}
NATS = "--nats", "nats://127.0.0.1:1"


def hello(**changes):
    usual = {"protocol": PROTOCOL, "version": __version__, "fleet": FLEET, "shard": 1, "shards": 2}
    return pb.Hello(**usual | {"identity": "one", "controller": "hub"} | changes)


def test_a_fleet_file_is_compared_by_its_meaning():
    same = fingerprint(parse_fleet_config("# the same\nseed: 1\n" + TEXT.replace("10%", "0.1")))
    assert find_refusal(hello(fleet=same), FLEET, TIES) is None


def test_every_setting_that_both_ends_use_is_compared():
    layout = parse_fleet_config(TEXT)
    compared_as_a_whole, own = {"specs", "radio"}, {"inventory", "g3", "mdms", "exports"}
    changed = [
        replace(layout, radio=replace(layout.radio, **{each.name: 7})) for each in fields(layout.radio)
    ]
    names = {each.name for each in fields(layout) if each.init} - compared_as_a_whole - own
    changed += [replace(layout, **{name: 7}) for name in names]
    assert [each for each in changed if fingerprint(each) == FLEET] == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": "0.0.1"}, "version 0.0.1"),
        ({"protocol": PROTOCOL + 1}, f"backhaul {PROTOCOL + 1}"),
        ({"fleet": fingerprint(parse_fleet_config(TEXT.replace("10%", "9%")))}, "differ in: radio"),
        ({"fleet": fingerprint(parse_fleet_config("loads: varied\n" + TEXT))}, "differ in: loads"),
        (
            {"fleet": fingerprint(parse_fleet_config(TEXT.replace("Chicago", "Denver")))},
            "differ in: timezone",
        ),
        (
            {"fleet": fingerprint(parse_fleet_config(TEXT.replace("{loss", "{multicast: coded, loss")))},
            "differ in: multicast",
        ),
        ({"shards": 3}, "2 shards, not 3"),
        ({"controller": "other"}, "another state of the controller"),
        ({"identity": "other"}, "shard 1/2 already"),
    ],
)
def test_a_refusal_names_its_cause(changes, words):
    assert words in find_refusal(hello(**changes), FLEET, TIES)[0]


def test_a_batch_that_lacks_a_part_is_lost_alone():
    body, incoming = pb.Up(tickets=range(1, 10)).SerializeToString(), IncomingBatches(pb.Up)

    def part(batch, index):
        return pb.Part(batch=batch, index=index, count=2, body=body[index * 6 :][:6]).SerializeToString()

    taken = [incoming.add_part(raw) for raw in (part(1, 0), part(2, 1), b"\xff", part(3, 0), part(3, 1))]
    assert taken == [None] * 4 + [pb.Up(tickets=range(1, 10))]


async def test_a_file_that_moves_endpoints_between_shards_is_refused(tmp_path):
    async with open_fleet(parse_fleet_config(TEXT), tmp_path, role=Role("shard", 1, 2)):
        pass
    async with open_fleet(
        parse_fleet_config(TEXT.replace("4", "7")), tmp_path, role=Role("shard", 1, 2)
    ) as grown:
        assert [address & 0xFF for address in grown.specs] == [0, 1, 4, 5]
    shifted = parse_fleet_config(TEXT.replace("[{count: 4}", "[{first_id: 1}, {first_id: 0x10000, count: 7}"))
    with pytest.raises(InputError, match="away from their shard and state: 0x00010001, 0x00010005"):
        async with open_fleet(shifted, tmp_path, role=Role("shard", 1, 2)):
            pass


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (NATS, "--role and --nats go together"),
        (("--role", "controller"), "--role and --nats go together"),
        (("--role", "shard", *NATS), "--shard 1/2"),
        (("--role", "shard", "--shard", "0/2", *NATS), "count from 1"),
        (("--role", "shard", "--shard", "3/2", *NATS), "not a shard"),
        (("--role", "controller", "--speed", "1", *NATS), "leave out --speed"),
        (("--role", "controller", *NATS), "remove 'start'"),
        (("--role", "controller", "--nats", "http://a:secret@127.0.0.1"), "--nats: this is not the address"),
        (("--role", "controller", "--nats-subject", "a.*", *NATS), "not a subject"),
        (("--role", "controller", "--nats-ca", "fleet.yaml", *NATS), "--nats-ca: can't be loaded"),
        (("--nats-ca", "fleet.yaml"), "add --nats"),
        (("--metrics", "9100"), "--metrics"),
    ],
)
def test_bad_flags_change_nothing(tmp_path, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fleet.yaml").write_text("start: 2030-01-01T00:00:00Z\n" + TEXT)
    with pytest.raises(InputError) as caught:
        CliRunner().invoke(app, ["up", *flags], catch_exceptions=False)
    assert words in str(caught.value)
    assert "secret" not in str(caught.value)
    assert not (tmp_path / ".emcm").exists()
