"""`fleetctl dlms serve`, read by Gurux's client as it comes, and by `dlms read`."""

import json
import socket
from datetime import UTC, datetime, timedelta

import pytest
from gurux_dlms import GXByteBuffer, GXDLMSClient, GXDLMSException, GXReplyData
from gurux_dlms.enums import Authentication, DataType, InterfaceType, ObjectType

SECRET = {"SECRET": "open sesame"}
PROFILE = "1.0.99.1.0.255"
ENERGY = "1.0.1.8.0.255"
INSTANT = "0.0.21.0.5.255"
TRANSPORTS = pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM], ids=["tcp", "udp"])


@pytest.fixture(scope="module")
def address(background):
    flags = "--password-env", "SECRET", "--timezone", "Europe/Paris", "--profile", "kv2c", "--lists"
    return background("dlms", "serve", "--listen", "127.0.0.1:0", *flags, env=SECRET).first_line()


def connect(address, kind=socket.SOCK_STREAM):
    opened = socket.socket(socket.AF_INET, kind)
    opened.settimeout(30)
    opened.connect(("127.0.0.1", int(address.rpartition(":")[2])))
    return opened


class Gurux:
    """Gurux's DLMS client on a socket. Making one opens the association."""

    def __init__(self, opened, number=16, password=None):
        authentication = Authentication.LOW if password else Authentication.NONE
        self.client = GXDLMSClient(True, number, 1, authentication, password, InterfaceType.WRAPPER)
        self.socket = opened
        self.client.parseAareResponse(self.ask(self.client.aarqRequest()).data)

    def ask(self, requests):
        reply = GXReplyData()
        for request in requests if isinstance(requests, list) else [requests]:
            self._exchange(request, reply)
            while reply.isMoreData():
                self._exchange(self.client.receiverReady(reply), reply)
        return reply

    def _exchange(self, request, reply):
        self.socket.sendall(bytes(request))
        received = GXByteBuffer()
        while True:
            more = self.socket.recv(4096)
            assert more
            received.set(more)
            if self.client.getData(received, reply):
                break
        assert reply.error == 0

    def objects(self):
        return self.client.parseObjects(self.ask(self.client.getObjectsRequest()).data, True, False)

    def read(self, target, index):
        return self.client.updateValue(target, index, self.ask(self.client.read(target, index)).value)

    def rows(self, profile, requests):
        profile.buffer.clear()
        self.client.updateValue(profile, 2, self.ask(requests).value)
        return [[row[0].value, *map(int, row[1:])] for row in profile.buffer]


@TRANSPORTS
@pytest.mark.parametrize(("number", "password"), [(16, None), (1, SECRET["SECRET"])])
def test_gurux_lists_the_objects_and_reads_each(address, kind, number, password):
    with connect(address, kind) as opened:
        gurux = Gurux(opened, number, password)
        objects = {each.logicalName: each for each in gurux.objects()}
        for each in objects.values():
            # A profile's columns and a register's scaler go first.
            indices = sorted(each.getAttributeIndexToRead(True), key=lambda index: index != 3)
            for index in filter(each.canRead, indices):
                gurux.read(each, index)
        gurux.ask(gurux.client.releaseRequest())
    assert len(objects) == 33
    assert abs(objects["0.0.1.0.0.255"].time.value - datetime.now(UTC)) < timedelta(minutes=2)
    assert objects["0.0.1.0.0.255"].timeZone == -60
    assert objects["0.0.42.0.0.255"].value == "EMC0000000065536"
    profile = objects[PROFILE]
    assert (profile.capturePeriod, profile.profileEntries) == (3600, 2160)
    assert len(profile.buffer) in (48, 49)
    assert 0 < sum(row[2] for row in profile.buffer[:48]) <= objects[ENERGY].value
    columns = [int(column.logicalName.split(".")[2]) for column, _ in objects[INSTANT].captureObjects]
    assert columns[1:] == [32, 31, 52, 51, 72, 71, 90, 1, 2, 3, 4, 13]
    assert list(map(len, objects[INSTANT].buffer)) == [13]
    assert 100 < objects["1.0.72.7.0.255"].value < 300
    assert 0 in [each.shortAddress for each in objects["0.0.29.1.0.255"].neighbourTable]
    route = objects["0.0.29.2.0.255"].routingTable[0]
    assert (route.destinationAddress, route.hopCount, route.validTime) == (0, 1, 360)


@TRANSPORTS
def test_gurux_reads_the_profile_by_range_and_by_entry(address, kind):
    with connect(address, kind) as opened:
        gurux = Gurux(opened)
        objects = gurux.objects()
        client = gurux.client
        profile = objects.findByLN(ObjectType.PROFILE_GENERIC, PROFILE)
        gurux.read(profile, 3)
        whole = gurux.rows(profile, client.read(profile, 2))
        assert gurux.rows(profile, client.readRowsByEntry(profile, 5, 10)) == whole[4:14]
        assert gurux.rows(profile, client.readRowsByRange(profile, whole[3][0], whole[30][0])) == whole[3:31]
        registers = [(objects.findByLN(ObjectType.REGISTER, name), 3) for name in (ENERGY, "1.0.32.7.0.255")]
        assert gurux.ask(*client.readList(registers)).value == [[0, 30], [-1, 35]]


def test_gurux_finds_16_bits_in_voltages_and_currents(address):
    with connect(address) as opened:
        gurux = Gurux(opened)
        objects = gurux.objects()
        types = {}
        for number in (32, 31, 52, 51, 72, 71, 90, 1, 13):
            register = objects.findByLN(ObjectType.REGISTER, f"1.0.{number}.7.0.255")
            types[number] = gurux.ask(gurux.client.read(register, 2)).valueType
    assert list(types.values()) == [DataType.UINT16] * 7 + [DataType.UINT32] * 2


@TRANSPORTS
def test_gurux_is_refused_with_a_wrong_password(address, kind):
    with connect(address, kind) as opened, pytest.raises(GXDLMSException) as refusal:
        Gurux(opened, 1, "open barley")
    assert (refusal.value.result, refusal.value.diagnostic) == (1, 13)


def test_rubbish_harms_nobody_else(address):
    with connect(address) as stalled, connect(address) as wrong, connect(address, socket.SOCK_DGRAM) as udp:
        stalled.sendall(bytes.fromhex("000100100001ffff60"))
        wrong.sendall(b"GET / HT")
        assert wrong.recv(100) == b""
        for datagram in (b"\0", bytes.fromhex("000100100001ffff60"), bytes(9000)):
            udp.send(datagram)
        assert len(Gurux(udp).objects()) == 33


def test_dlms_read(address, fleetctl):
    everything = {e["obis"]: e for e in json.loads(fleetctl("dlms", "read", address, "--json").stdout)}
    volts = everything["1.0.32.7.0.255"]
    rows = everything[PROFILE]["value"]
    assert (volts["value"], volts["unit"]) == (volts["raw"] / 10, "V")
    assert everything[PROFILE]["columns"][:3] == ["0.0.1.0.0.255", "0.0.96.10.7.255", "1.0.1.29.0.255"]
    flags = "--udp", "--password-env", "SECRET", "--since", rows[2][0], "--until", rows[3][0]
    done = fleetctl("dlms", "read", address, "1-0:99.1.0", "0.0.42.0.0", *flags, env=SECRET)
    lines = [line.split() for line in done.stdout.splitlines()]
    assert lines[0] == ["0.0.42.0.0.255", "class", "1", "EMC0000000065536"]
    assert lines[4:] == [list(map(str, row)) for row in rows[2:4]]


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        (["--password-env", "WRONG"], 1, "the password is wrong"),
        (["1.2.3.4.5.6"], 2, "lists no object 1.2.3.4.5.6"),
        (["1.2.3.4.5.6", "--class", "3"], 1, "object undefined"),
        (["--entries", "5..2"], 2, "not a span of rows"),
    ],
)
def test_dlms_read_says_what_is_wrong(address, fleetctl, flags, status, cause):
    done = fleetctl("dlms", "read", address, *flags, status=status, env={"WRONG": "open barley"})
    assert cause in done.stdout + done.stderr
    assert "barley" not in done.stdout + done.stderr


def test_a_port_that_is_closed_or_taken(address, fleetctl):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        fleetctl("dlms", "read", f"127.0.0.1:{ours.getsockname()[1]}", status=3)
    assert "in use" in fleetctl("dlms", "serve", "--listen", address, status=3).stderr
