"""An emulated meter behind its port, and a clock that a test moves by hand."""

from datetime import UTC, datetime, timedelta

from emcm.formats.values import parse_duration, parse_time
from emcm.meter.device import Meter
from emcm.meter.port import Port
from emcm.models.profile_file import load_profile
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.ids import parse_procedure, parse_table
from emcm.protocols.c1219.lists import list_shape
from emcm.protocols.c1219.paths import locate
from emcm.protocols.c1219.procedures import build_head
from tests.helpers.emulated_meter import profile

MODELS = ["generic", "kv2c", "kv2c:demand", "kv2c:demand-lp", "i210", "i210:no-relay", "i210c", "sgm3000"]


class Rig:
    def __init__(
        self, name="generic", changes="", *, start="2027-01-04T10:20:30Z", zone=UTC, serial=7, **more
    ):
        self.meter = Meter(
            profile(changes, name) if ":" not in name else load_profile(name), serial, zone, **more
        )
        self.now_us = parse_time(start)
        # What a store would hold.
        self.saved = {}
        self.meter.on_change = lambda _, key, content: self.saved.__setitem__(key, content)
        self.log_on()

    @property
    def layouts(self):
        return self.meter.setup.layouts

    def log_on(self, password=None):
        self.port = Port(self.meter)
        requests = [b"\x20", services.negotiate(8192, 255), services.logon(77, "test")]
        requests += [services.security(password)] if password else []
        assert {self.ask(request)[0] for request in requests} == {0}

    def ask(self, request):
        return self.port.answer(request, self.now_us)

    def wait(self, duration):
        self.now_us += parse_duration(duration)

    def bytes(self, table):
        return self.meter.read(parse_table(table), self.now_us)

    def everything(self):
        return {
            table: self.meter.read(table, self.now_us) for table in sorted(self.meter.profile.config.tables)
        }

    def get(self, path):
        data = self.bytes(path.partition(".")[0])
        return locate(self.layouts, path)[1].decode(data)

    def set(self, path, value):
        table, place = locate(self.layouts, path)
        assert self.ask(services.write(table, place.put(self.meter.read(table, self.now_us), value))) == b"\0"

    def entries(self, table):
        return list_shape(self.layouts, parse_table(table)).entries(self.bytes(table))

    def history(self):
        return [entry["HISTORY_CODE"] for entry in self.entries("ST74")]

    def call(self, procedure, parameters=b"", result=0):
        head = build_head(parse_procedure(procedure), 1, self.meter.profile.config.order)
        assert self.ask(services.write(7, head + bytes(parameters))) == b"\0"
        record = services.table_data(self.ask(services.read(8)))
        assert record[:4] == head + bytes((result,))
        return record[4:]

    def set_clock(self, *, by_s):
        moment = self.meter.time(self.now_us) + timedelta(seconds=by_s)
        self.call("SP10", (3, moment.year - 2000, *moment.timetuple()[1:6], 0))

    def delivered(self):
        return self.get("ST23.TOT_DATA_BLOCK.SUMMATIONS[0]")

    def intervals(self):
        """Read as a client would, oldest first: end time, status nibbles, values."""
        status, blocks = self.get("ST63.LP_STATUS_SET1"), self.get("ST64.LP_DATA_SETS")
        length, found = timedelta(minutes=self.get("ST61.MAX_INT_TIME_SET1")), []
        for age in reversed(range(status["NBR_VALID_BLOCKS"])):
            block = blocks[(status["LAST_BLOCK_ELEMENT"] - age) % len(blocks)]
            used = [each for each in block["LP_INT"] if each["EXTENDED_INT_STATUS"][0] != 0xFF]
            assert age or len(used) == status["NBR_VALID_INT"]
            for back, each in zip(reversed(range(len(used))), used, strict=True):
                end: datetime = block["BLK_END_TIME"] - back * length
                found.append((end, each["EXTENDED_INT_STATUS"].hex()[:2], each["INT_DATA"]))
        return found
