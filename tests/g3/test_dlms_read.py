"""`dlms read`, on meters that are not ours and over links that misbehave."""

import json
import signal
import socket
import subprocess
import sys
import threading
from collections import deque
from contextlib import contextmanager, suppress
from decimal import Decimal

import pytest

from emcm.cli import dlms
from emcm.kernel.errors import EmcmError
from tests.helpers.dlms_bytes import AARE

h = bytes.fromhex
TENTHS_OF_VOLTS = "0202 0FFF 1623"
DENIED = object()
SILENCE = object()
EXCEPTION = object()
HANG_UP = object()


def wrapped(apdu, source=1, destination=16):
    return h(f"0001 {source:04x} {destination:04x} {len(apdu):04x}") + apdu


class Meter:
    """A scripted meter that shares no code with ours.

    Object n is 1.0.n.8.0.255, and is given as its class and its attributes in hex. `link` turns each answer
    into the messages that the client receives.
    """

    def __init__(self, *objects, link=lambda message: [message], block_size=100):
        self.objects = objects
        self.link = link
        self.block_size = block_size
        self.is_associated = False
        self.requests = []
        self.blocks = []
        self.went_silent = threading.Event()

    def value(self, request):
        if request[5:11] == h("0000280000FF"):
            listed = (
                f"0204 12{each[0]:04x} 1100 0906 0100{number:02x}0800FF 0200"
                for number, each in enumerate(self.objects)
            )
            return f"01{len(self.objects):02x}" + "".join(listed)
        return self.objects[request[7]][1].get(request[11], DENIED)

    def answer(self, request):
        self.requests.append(request)
        if request[0] in (0x60, 0x62):
            self.is_associated = request[0] == 0x60
            return h(AARE if self.is_associated else "6303800100")
        if request[1] == 2:
            return self.block(request[2], int.from_bytes(request[3:]) + 1)
        value = self.value(request)
        if not isinstance(value, str):
            return {DENIED: h(f"C401{request[2]:02x}0103"), EXCEPTION: h("D80101")}.get(value, value)
        encoded = h(value)
        size = self.block_size
        self.blocks = [encoded[at : at + size] for at in range(0, len(encoded), size)]
        return self.block(request[2], 1) if len(self.blocks) > 1 else h(f"C401{request[2]:02x}00") + encoded

    def block(self, invoke, number):
        if number > len(self.blocks):
            return h(f"C402 {invoke:02x} 01 {number:08x} 0110")
        content = self.blocks[number - 1]
        is_last = number == len(self.blocks)
        return h(f"C402 {invoke:02x} {is_last:02x} {number:08x} 00 {len(content):02x}") + content

    def converse(self, receive, send):
        while message := receive():
            answer = self.answer(message[8:])
            if answer is HANG_UP:
                return
            if answer is SILENCE:
                self.went_silent.set()
                continue
            for each in self.link(wrapped(answer)):
                send(each)


@contextmanager
def serving(meter, udp):
    """Serve `meter` to one client from a thread, and yield its address."""

    def serve_udp():
        _, peer = listener.recvfrom(2000, socket.MSG_PEEK)
        meter.converse(lambda: listener.recv(2000), lambda message: listener.sendto(message, peer))

    def serve_tcp():
        with listener.accept()[0] as connection, suppress(OSError):
            meter.converse(lambda: connection.recv(2000), connection.sendall)

    with socket.socket(type=socket.SOCK_DGRAM if udp else socket.SOCK_STREAM) as listener:
        listener.bind(("127.0.0.1", 0))
        if not udp:
            listener.listen()
        thread = threading.Thread(target=serve_udp if udp else serve_tcp, daemon=True)
        thread.start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        if udp:
            listener.sendto(b"", listener.getsockname())
        thread.join(30)


@pytest.fixture
def read(capsys):
    """Give a function that runs `dlms read` on a meter, and returns the exit status and the JSON or error.

    `read.notes` is what went to standard error.
    """

    def run(meter, *objects, udp=False, timeout="30s", **flags):
        status = 0
        with serving(meter, udp) as address:
            try:
                dlms.read(address, list(objects), udp=udp, timeout=timeout, as_json=True, **flags)
            except SystemExit as ending:
                status = ending.code
            except EmcmError as error:
                return error.exit_status, str(error)
        printed, run.notes = capsys.readouterr()
        return status, json.loads(printed, parse_float=Decimal)

    return run


def number(value):
    return 1, {2: f"06{value:08x}"}


def values(entries):
    return [entry.get("value", "error") for entry in entries]


@pytest.mark.parametrize(
    ("class_id", "value", "scaler_unit", "expected", "unit"),
    [
        (5, "06 00000123", "0F01 161B", "2910", "W"),
        (4, "10 FF85", "0FFF 1609", "-12.3", "degC"),
        (3, "17 3DCCCCCD", "0F03 161E", "100.0", "Wh"),
        (3, "18 3FF199999999999A", "0F02 160D", "110.0", "m3"),
        (3, "15 FFFFFFFFFFFFFFFF", "0FFD 161E", "18446744073709551.615", "Wh"),
        (3, "14 8000000000000001", "0F02 1638", "-922337203685477580700", "%"),
        (3, "0D 42", "0FFF 163A", "4.2", "unit 58"),
    ],
)
def test_every_number_of_a_register_is_scaled_exactly(read, class_id, value, scaler_unit, expected, unit):
    meter = Meter((class_id, {2: value, 4 if class_id == 5 else 3: "0202" + scaler_unit}))
    status, [entry] = read(meter)
    assert (status, str(entry["value"]), entry["unit"]) == (0, expected, unit)


def test_the_last_average_of_a_demand_register_is_scaled_too(read):
    _, [entry] = read(Meter((5, {3: "120007", 4: TENTHS_OF_VOLTS})), attribute=3)
    assert (entry["value"], entry["raw"], entry["scaler"]) == (Decimal("0.7"), 7, -1)


@pytest.mark.parametrize("scaler_unit", [DENIED, EXCEPTION, HANG_UP, "00", "0202 0F"])
def test_a_scaler_that_cannot_be_read_gives_a_warning(read, scaler_unit):
    status, [entry] = read(Meter((3, {2: "120007", 3: scaler_unit})))
    assert (status, entry["value"], "unit" in entry) == (0, 7, False)
    assert "not scaled" in entry["warning"]
    assert "1.0.0.8.0.255: the value is not scaled" in read.notes


def test_a_time_that_the_meter_doubts_has_a_warning(read):
    _, entries = read(Meter(*((8, {2: f"090C 07EB0104010C000000FFC4{status}"}) for status in ("80", "01"))))
    assert ["warning" in entry for entry in entries] == [False, True]


@pytest.mark.parametrize("udp", [False, True])
def test_an_object_that_cannot_be_read_spoils_no_other(read, udp):
    troubled = [(1, {2: value}) for value in (DENIED, "63 00", "06 0000", EXCEPTION)]
    meter = Meter(number(1), *troubled, (1, {2: "13 11 01 07"}), number(2))
    status, entries = read(meter, udp=udp)
    assert (status, values(entries)) == (1, [1, *["error"] * 4, [7], 2])
    assert not meter.is_associated


def test_what_was_read_before_the_meter_hung_up_is_printed(read):
    status, entries = read(Meter(number(1), (1, {2: HANG_UP}), number(2)))
    assert (status, values(entries)) == (1, [1, "error", "error"])
    assert "closed the connection" in entries[2]["error"]


def test_a_meter_that_has_gone_silent_is_given_up_and_released(read):
    meter = Meter(*[(1, {2: SILENCE})] * 9)
    status, entries = read(meter, *(f"1.0.{n}.8.0" for n in range(9)), class_id=1, timeout="500ms")
    assert (status, values(entries)) == (1, ["error"] * 9)
    assert [request[0] for request in meter.requests] == [0x60, 0xC0, 0xC0, 0xC0, 0x62]


def with_strays(message):
    notification = wrapped(h("0F 00000001 00 1105"))
    for_another_client = wrapped(message[8:-1] + b"\x63", destination=17)
    return [notification, for_another_client, b"noise", wrapped(b""), message, message]


def replaying(copies, copies_first):
    """Make a link that sends, with each answer, copies of the earlier ones that had its invoke id."""
    earlier = {}

    def link(message):
        same_id = earlier.setdefault(message[10], deque(maxlen=copies))
        stale = list(same_id)
        same_id.append(message)
        return [*stale, message] if copies_first else [message, *stale]

    return link


@pytest.mark.parametrize(
    "link",
    [
        lambda message: [message],
        with_strays,
        *(replaying(n, first) for n in (1, 4) for first in (True, False)),
    ],
    ids=["clean", "strays", "a copy before", "a copy after", "copies before", "copies after"],
)
def test_over_udp_only_the_answer_is_taken_for_the_answer(read, link):
    expected = [0 if n % 3 else n for n in range(50)]
    texts = [f"{n % 2:02x}" * 20 + f"{n:02x}" for n in range(20)]
    long_ones = [(1, {2: f"0915 {text}"}) for text in texts]
    meter = Meter(*map(number, expected), *long_ones, link=link, block_size=12)
    status, entries = read(meter, udp=True)
    assert (status, values(entries)) == (0, [*expected, *texts])
    assert not meter.is_associated


def test_an_answer_that_comes_16_requests_late_is_skipped(read):
    held = []

    def link(message):
        if message.endswith(h("06 0000DEAD")):
            held.append(message)
            return []
        return [*(late for late in held if late[10] == message[10]), message]

    status, entries = read(Meter(number(0xDEAD), *map(number, range(20)), link=link), udp=True, timeout="1s")
    assert (status, values(entries)) == (1, ["error", *range(20)])


def test_a_repeated_exception_is_not_blamed_on_the_next_object(read):
    meter = Meter((1, {2: EXCEPTION}), number(5), link=lambda message: [message, message])
    assert values(read(meter, udp=True)[1]) == ["error", 5]


def test_answers_from_another_address_are_named_when_no_other_comes(read):
    meter = Meter(link=lambda message: [wrapped(message[8:], source=7)])
    status, error = read(meter, timeout="500ms")
    assert (status, "came from 7 to 16" in error, meter.is_associated) == (1, True, False)


@pytest.mark.parametrize("udp", [False, True])
def test_a_mistyped_obis_code_still_releases(read, udp):
    meter = Meter(number(1))
    status, error = read(meter, "1.0.9.8.0.255", udp=udp)
    assert (status, "lists no object" in error) == (2, True)
    assert (meter.requests[-1], meter.is_associated) == (h("6203800100"), False)


def test_a_listing_asks_the_meter_even_when_the_class_is_given(read):
    assert read(Meter(number(1)), "1.0.9.8.0.255", class_id=1, only_list=True)[0] == 2


@pytest.mark.parametrize("stop", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.accept)])
def test_a_signal_releases_and_prints_what_was_read(stop):
    meter = Meter(number(1), (1, {2: SILENCE}))
    with serving(meter, udp=False) as address:
        command = [sys.executable, "-m", "emcm", "dlms", "read", address, "--json", "--timeout", "5m"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            assert meter.went_silent.wait(90)
            process.send_signal(stop)
            printed, notes = process.communicate(timeout=60)
    assert (process.returncode, values(json.loads(printed)), notes) == (128 + stop, [1, "error"], "")
    assert not meter.is_associated
