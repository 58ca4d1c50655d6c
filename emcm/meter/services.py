"""The meter's side of the PSEM services: a request message goes in, and its reply comes out.

Theory of operation
-------------------

`MeterServices` holds one client's conversation with a meter. It knows nothing of packets, lines or timers.
A subclass carries its messages, adds the services that only tune that transport, and calls `_return_to_base`
when the conversation breaks off. `Port` does so for C12.18 and C12.21. `Node`, for C12.22, has states and a
table of its own.

| State      | Service                                   | Next state |
| ---------- | ----------------------------------------- | ---------- |
| BASE       | identify                                  | IDENTIFIED |
| IDENTIFIED | wait                                      | IDENTIFIED |
| IDENTIFIED | logon                                     | SESSION    |
| SESSION    | read, write, security, authenticate, wait | SESSION    |
| SESSION    | logoff                                    | IDENTIFIED |
| any        | terminate, disconnect                     | BASE       |

A service in any other state gets `isss`, an unknown one `sns`, and a request of the wrong size `err`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from hmac import compare_digest
from typing import Any

from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND
from emcm.meter.device import Meter
from emcm.meter.session_state import SessionState
from emcm.meter.table_services import TABLE_SERVICES
from emcm.protocols.c1218 import c1221, services
from emcm.protocols.c1218.services import MAX_COUNT, OK, READ_OVERHEAD, REPLIES, MalformedError, ResponseCode

# The states are bits, so that a service can be allowed in several.
BASE = 1
IDENTIFIED = 2
SESSION = 4
ANY_STATE = BASE | IDENTIFIED | SESSION
# C12.22's state outside a session. Tables can be reached in the states from SESSION up.
SESSIONLESS = 8

# By request code: the states that allow the service, the size of its request, and the method that answers it.
ServiceTable = Mapping[int, tuple[int, int, Callable[[Any, bytes, int], bytes]]]


@dataclass(frozen=True, slots=True, kw_only=True)
class ServiceOptions:
    """What a meter says of itself in its reply to identify, and C12.21's key, if it asks for one."""

    device_class: bytes = b""
    device_identity: bytes = b""
    key: bytes | None = field(default=None, repr=False)
    key_id: int = 0


_DEFAULT_OPTIONS = ServiceOptions()
# Shared by all conversations that are not logged on. No service changes it.
_NO_SESSION = SessionState()


class MeterServices:
    """Answers one client's requests to an emulated meter."""

    __slots__ = (
        "_options",
        "_protocol",
        "_services",
        "_session",
        "_silence_us",
        "_ticket",
        "capacity",
        "disconnected",
        "meter",
        "state",
    )

    def __init__(
        self, meter: Meter, protocol: str = "c1218", options: ServiceOptions = _DEFAULT_OPTIONS
    ) -> None:
        self.meter = meter
        self.state = BASE
        # The size of the largest reply. A transport with smaller messages lowers it.
        self.capacity = MAX_COUNT + READ_OVERHEAD
        # Whether the transport has carried out a disconnect, and no identify has come since.
        self.disconnected = False
        self._protocol = protocol
        self._options = options
        self._services = SERVICES[protocol]
        self._session = _NO_SESSION
        # How long a silence ends the conversation, or 0 for no limit. The transport keeps the timer.
        self._silence_us = 0
        # What the client has to encrypt to authenticate itself.
        self._ticket = b""

    def answer(self, request: bytes, now_us: int) -> bytes:
        """Carry out one request, and return its reply."""
        if not request:
            return REPLIES[ResponseCode.ERR]
        access_table = TABLE_SERVICES.get(request[0])
        if access_table is not None:
            if self.state < SESSION:
                return REPLIES[ResponseCode.ISSS]
            try:
                return access_table(self.meter, request, self._session, self.capacity, now_us)
            except MalformedError:
                return REPLIES[ResponseCode.ERR]
        service = self._services.get(request[0])
        if service is None:
            return REPLIES[ResponseCode.SNS]
        allowed_states, size, serve = service
        if not self.state & allowed_states:
            return REPLIES[ResponseCode.ISSS]
        if len(request) != size:
            return REPLIES[ResponseCode.ERR]
        return serve(self, request, now_us)

    def _return_to_base(self) -> None:
        """Forget the conversation, however far it had got."""
        self.state = BASE
        self._session = _NO_SESSION
        self._silence_us = 0
        self._ticket = b""

    def _identify(self, request: bytes, now_us: int) -> bytes:
        options = self._options
        self.state = IDENTIFIED
        self.disconnected = False
        if options.key is not None:
            self._ticket = derive(self.meter.serial, now_us, "ticket").to_bytes(c1221.KEY_SIZE)
        return _identify_reply(self._protocol, self._ticket, options.device_class, options.device_identity)

    def _logon(self, request: bytes, now_us: int) -> bytes:
        level = 0
        if self._options.key is None:
            level = self.meter.level_for(None) or 0
        user_id = request[1] << 8 | request[2]
        self.state = SESSION
        self._session = SessionState(level, user_id)
        return OK

    def _security(self, request: bytes, now_us: int) -> bytes:
        if self._options.key is not None and self.meter.password is None:
            # The key is this meter's only guard, so no password stands in for it.
            return REPLIES[ResponseCode.ERR]
        level = self.meter.level_for(request[1:])
        self._session.level = level or 0
        return REPLIES[ResponseCode.ERR] if level is None else OK

    def _authenticate(self, request: bytes, now_us: int) -> bytes:
        key = self._options.key
        if key is None:
            return REPLIES[ResponseCode.SNS]
        if not compare_digest(request, c1221.authenticate(self._options.key_id, key, self._ticket)):
            self._session.level = 0
            return REPLIES[ResponseCode.ERR]
        self._session.level = self.meter.level_for(self.meter.password) or 0
        return c1221.authenticate_reply(key, request)

    def _wait(self, request: bytes, now_us: int) -> bytes:
        if seconds := request[1]:
            self._silence_us = seconds * SECOND
        return OK

    def _logoff(self, request: bytes, now_us: int) -> bytes:
        self.state = IDENTIFIED
        self._session = _NO_SESSION
        return OK

    def _terminate(self, request: bytes, now_us: int) -> bytes:
        self.state = BASE
        self._session = _NO_SESSION
        return OK


@lru_cache(maxsize=16)
def _identify_reply(protocol: str, ticket: bytes, device_class: bytes, identity: bytes) -> bytes:
    standard = services.STANDARDS[protocol]
    return services.identify_reply(services.Identity(standard, 1, 0, ticket, True, device_class, identity))


_C1218: ServiceTable = {
    services.IDENTIFY: (BASE, 1, MeterServices._identify),
    services.LOGON: (IDENTIFIED, 3 + services.USER_SIZE, MeterServices._logon),
    services.SECURITY: (SESSION, 1 + services.PASSWORD_SIZE, MeterServices._security),
    services.WAIT: (IDENTIFIED | SESSION, 2, MeterServices._wait),
    services.LOGOFF: (SESSION, 1, MeterServices._logoff),
    services.TERMINATE: (ANY_STATE, 1, MeterServices._terminate),
}
_C1221: ServiceTable = {
    **_C1218,
    services.AUTHENTICATE: (SESSION, c1221.AUTHENTICATE_SIZE, MeterServices._authenticate),
    services.DISCONNECT: (ANY_STATE, 1, MeterServices._terminate),
}
# By protocol. The reads and writes, which all protocols share, are in `TABLE_SERVICES`.
SERVICES = {"c1218": _C1218, "c1221": _C1221}
