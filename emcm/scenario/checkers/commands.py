"""The invariants of commands: what reached a meter, against the requests that were on the air."""

from collections.abc import Sequence

from emcm.client.dialects import BY_NAME
from emcm.endpoint import service_port
from emcm.fleet.faults.line import LineObserver
from emcm.kernel.clock import MINUTE, SECOND
from emcm.protocols import ota
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.config import PROCEDURE
from emcm.protocols.c1219.procedures import HEAD_SIZE, parse_head
from emcm.protocols.metering import COMMANDS, CONTROL_PLANE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.usp import frames
from emcm.scenario.checkers import Checker, CheckerContext, Violation

DEADLINE, RESET_ONCE = "no_late_relay", "demand_reset_once"

_REMOTE_RESET, _LOAD_CONTROL = 9, 21
_ARMING = {dialect.arm for dialect in BY_NAME.values()}


class _Watch(LineObserver):
    def __init__(self, post: CheckerContext, address: int) -> None:
        self._post, self._address = post, address
        self._unserved: dict[int, pb.Request] = {}
        self.has_scheduled_resets = False
        self._served: set[int] = set()
        self._scheduled_us = 0

    def on_request(self, request: pb.Request) -> None:
        if request.id not in self._served:
            self._unserved[request.id] = request

    def answered(self, request: bytes, reply: bytes, *, dropped: bool) -> None:
        access, fleet = services.table_access(request), self._post.fleet
        if (
            access is None
            or not access.is_write
            or access.table != PROCEDURE
            or reply != services.OK
            or dropped
        ):
            return
        endpoint, meter = fleet.radio.endpoints.get(self._address), fleet.radio.meter(self._address)
        if endpoint is None or meter is None or service_port.phase(endpoint) == "running":
            return  # a program may do as it likes
        record = services.parse_write(request)[2]
        procedure = parse_head(record, meter.profile.config.order)[0]
        if procedure == _LOAD_CONTROL or procedure in _ARMING:
            if not self._claim("relay"):
                self._breach(DEADLINE, "a relay was moved with no command in force")
        elif (
            procedure == _REMOTE_RESET
            and int.from_bytes(record[HEAD_SIZE:]) & 1
            and not self._claim("demandReset")
        ):
            if not self.has_scheduled_resets or fleet.clock.now_us < self._scheduled_us:
                self._breach(RESET_ONCE, "demand was reset again, or with no command in force")
            # A read that was owed may come a quarter of an hour before the next day's.
            self._scheduled_us = fleet.clock.now_us + 10 * MINUTE

    def _claim(self, kind: str) -> bool:
        """Use up the command that ends soonest. Each accounts for one deed."""
        now_us = self._post.fleet.clock.now_us
        in_force = [
            (each.end or 1 << 40, id_)
            for id_, each in self._unserved.items()
            if each.WhichOneof("kind") == kind
            and each.start * SECOND <= now_us
            and (now_us <= each.end * SECOND if each.HasField("end") else kind != "relay")
        ]
        if in_force:
            _, id_ = min(in_force)
            self._served.add(id_)
            del self._unserved[id_]
        return bool(in_force)

    def _breach(self, invariant: str, detail: str) -> None:
        self._post.report(Violation(invariant, detail, self._address))


class CommandChecker(Checker):
    def __init__(self, post: CheckerContext) -> None:
        super().__init__(post)
        self._watches: dict[int, _Watch] = {}
        for cell in post.fleet.radio.cells if post.fleet.config.metering else ():
            cell.access_point.down.watchers.append(self._on_frame)

    def witness(self, address: int) -> _Watch | None:
        if self.post.fleet.config.metering and address not in self._watches:
            self._watches[address] = _Watch(self.post, address)
        return self._watches.get(address)

    def _on_frame(self, addresses: Sequence[int], raw: bytes) -> None:
        frame = frames.decode(raw) if raw[1] in (CONTROL_PLANE, COMMANDS) else None
        if (
            frame is not None
            and frame.kind == frames.FrameKind.DATA
            and frame.total == 1
            and (watch := self.witness(addresses[0]))
        ):
            request = pb.Request.FromString(frame.body[ota.HEADER_SIZE :])
            watch.has_scheduled_resets |= bool(request.setDataOrder.order.demandReset)
            if request.relay.action or request.HasField("demandReset"):
                watch.on_request(request)


CHECKERS = (CommandChecker,)
