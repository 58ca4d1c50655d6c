"""The client and its trace, against a meter that says anything. It must end soon, with at worst a message."""

from contextlib import suppress

from emcm.client import procedures
from emcm.client.errors import MeterError
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.client.tables import TableClient
from emcm.client.trace import TracedLine, TraceRecord
from emcm.kernel import event_loop
from emcm.kernel.clock import HOUR, Clock
from emcm.kernel.errors import EmcmError
from emcm.media.serial_line import MemoryLine
from emcm.meter.device import Meter
from emcm.meter.port import Port, PortOptions
from emcm.models.profile_file import load_profile
from emcm.protocols.c1218 import c1221, services
from emcm.protocols.c1218.packet import ACK, build_packet
from fuzz._input import chunks, join

HONEST, REPLY, TABLE_DATA, RAW, PACKET, GARBLED_ECHO = range(6)
PROFILE = load_profile("generic")
START_US = 1_800_000_000_000_000
PASSWORD, KEY = b"\x9d\x8c\xa7\xb3\xc1" * 4, b"ABCDEFGH"
SETTINGS = [
    ClientSettings(password=PASSWORD, allow_writes=True),
    ClientSettings(
        "c1221",
        password=PASSWORD,
        allow_writes=True,
        session_baud=19200,
        timing=c1221.make_timing(10, 1, 2, 2),
        key=KEY,
        disconnect=True,
    ),
]
SEEDS = [
    bytes((setup,)) + join(*[(HONEST, b"")] * turn, step)
    for setup in range(2)
    for turn in range(12)
    for step in ((REPLY, b"\x00\x00\x40\x01\x06"), (TABLE_DATA, bytes(30)), (GARBLED_ECHO, b"\x03"))
]


class Liar(Port):
    """Each turn it is honest, or does as the fuzzer says. When the fuzzer has no more, it is honest."""

    def __init__(self, settings: ClientSettings, script: bytes) -> None:
        super().__init__(
            Meter(PROFILE, password=PASSWORD), settings.protocol, options=PortOptions(key=settings.key)
        )
        self._steps = chunks(script)
        self._step = HONEST, b""

    def receive(self, data: bytes, now_us: int) -> bytes:
        kind, body = next(self._steps, (HONEST, b"")) if data != ACK else (HONEST, b"")
        self._step = kind, body = kind % 6, body
        out = super().receive(data, now_us)
        if kind == PACKET and len(body) >= 2:
            return ACK + build_packet(body[2:], body[0], body[1])
        if kind == GARBLED_ECHO and body:
            return data[: body[0]] + body[1:] + data[body[0] + 1 :] + out
        return body if kind == RAW else out

    def answer(self, request: bytes, now_us: int) -> bytes:
        kind, body = self._step
        honest = super().answer(request, now_us)
        reply = {REPLY: body, TABLE_DATA: services.read_reply(body)}.get(kind, honest)
        return reply[: self._link.capacity]


def check(data: bytes) -> None:
    settings = SETTINGS[data[0] % 2 if data else 0]
    clock, records, said = Clock(START_US), list[TraceRecord](), ""
    line = TracedLine(MemoryLine(clock, Liar(settings, data[1:])), records.append)
    try:
        event_loop.run(clock.run(_converse(line, settings)))
    except EmcmError as error:
        said = str(error)
    assert "virtual time" not in said, said
    assert clock.now_us - START_US < 24 * HOUR
    # The fuzzer learns the password from comparisons, and a meter may say what it likes.
    if not set(PASSWORD) & set(data):
        shown = said.replace(" ", "") + " ".join(record.hex for record in records)
        assert PASSWORD[:4].hex() not in shown, shown


async def _converse(line: TracedLine, settings: ClientSettings) -> None:
    async with Session(line, settings) as session:
        tables = TableClient(session)
        with suppress(MeterError):
            await tables.read(1, limit=2000)
        with suppress(MeterError):
            await tables.read(6, 2, 100)
        with suppress(MeterError):
            await tables.write(6, 0, bytes(100))
        await procedures.call(tables, 7)
