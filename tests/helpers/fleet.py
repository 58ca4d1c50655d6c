"""A whole fleet in virtual time, with the means to watch its radio."""

from contextlib import asynccontextmanager

from google.protobuf import text_format

from emcm.controller import reports
from emcm.controller.campaigns import CampaignPolicy
from emcm.fleet.file import FIRST_ID, parse_fleet_config
from emcm.fleet.fleet import VIRTUAL_START_US, open_fleet
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp import frames
from tests.helpers.emulated_meter import MT200

A, B, C = FIRST_ID, FIRST_ID + 1, FIRST_ID + 2
T0 = VIRTUAL_START_US // SECOND

READ = "operations {action: C1219_ACTION_READ tableType: STD_TBL tableNum: 1}"
_SCRATCH = "tableType: MFG_TBL tableNum: 200"


def write(data, offset=0):
    escaped = "".join(f"\\x{byte:02x}" for byte in data)
    return f'operations {{action: C1219_ACTION_WRITE {_SCRATCH} offset: {offset} tableData: "{escaped}"}}'


def read(length, offset=0):
    return f"operations {{action: C1219_ACTION_READ {_SCRATCH} offset: {offset} maxLength: {length}}}"


def check(number, offset=0, action="AUDIT"):
    place = f"{_SCRATCH} offset: {offset} maxLength: 1"
    kind = f"action: C1219_ACTION_READ actionType: C1219_ACTION_TYPE_{action}_TEST"
    return f"operations {{{kind} {place} validation {{number: {number}}}}}"


def delay(seconds):
    return f"operations {{action: C1219_DELAY delayMsec: {seconds * 1000}}}"


def request(*parts):
    return ota.seal(ota.Opcode.REQUEST, text_format.Parse(" ".join(parts), pb.C1219Req()).SerializeToString())


class Rig:
    def __init__(self, fleet):
        self.fleet, self.clock, self.radio = fleet, fleet.clock, fleet.radio
        self.down, self.up = [], []
        for cell in fleet.radio.cells:
            cell.access_point.down.watchers.append(lambda _, raw: self.down.append(frames.decode(raw)))
            cell.access_point.up.watchers.append(lambda _, raw: self.up.append(frames.decode(raw)))

    async def start(self, *parts, to="all", **policy):
        message = parts[0] if isinstance(parts[0], bytes) else request(*parts)
        return await self.fleet.start_campaign("test", message, to, CampaignPolicy(**policy))

    async def outcomes(self, id_):
        return (await self.fleet.wait(id_))["outcomes"]

    async def response(self, id_, address=A):
        await self.fleet.wait(id_)
        return next(r.answer for r in await reports.results(self.fleet.store, id_) if r.address == address)

    async def pass_(self, seconds):
        await self.fleet.advance(int(seconds * SECOND))

    async def until(self, condition):
        async def watch():
            for _ in range(100_000):
                if condition():
                    return
                await self.clock.sleep(10 * MILLISECOND)
            raise AssertionError("it never came to that")

        await self.fleet.run(watch())

    def cut(self, seconds, address=A):
        self.radio.cut_power(address, int(seconds * SECOND))

    def jam(self, seconds, address=A):
        self.radio.cell_of[address].access_point.jam(address, self.clock.now_us + int(seconds * SECOND))

    def phase(self, address=A):
        return self.fleet.describe(address)["state"]

    def scratch(self, length, address=A):
        return self.radio.meter(address).read(MT200, self.clock.now_us)[:length]

    def fragments_down(self):
        return [frame.index for frame in self.down if frame.kind == frames.FrameKind.DATA]


@asynccontextmanager
async def rig(state, count=1, settings="", seed=1, **radio):
    conditions = ", ".join(f"{key}: {value}" for key, value in radio.items())
    text = f"seed: {seed}\n{settings}\nradio: {{{conditions}}}\nendpoints: [{{count: {count}}}]"
    async with open_fleet(parse_fleet_config(text), state) as fleet:
        yield Rig(fleet)
