"""A modem's side of one bootstrap."""

from collections.abc import Callable
from hmac import compare_digest

from emcm.kernel.clock import SECOND, Timer
from emcm.media.plc.line import PowerLine
from emcm.media.plc.mesh import Station
from emcm.protocols import bootstrap
from emcm.protocols.bootstrap import Message, Step
from emcm.protocols.usi.adp import Status
from emcm.protocols.usi.pib import NO_ADDRESS

_RETRY_US = 10 * SECOND


class Joining:
    """Calls `done` once with a status and a short address, unless it is cancelled."""

    def __init__(
        self,
        line: PowerLine,
        station: Station,
        agent: int,
        identity: tuple[bytes, bytes],
        wait_us: int,
        done: Callable[[Status, int], None],
    ) -> None:
        self._line, self._station, self._agent, self._done = line, station, agent, done
        self._address, self._psk = identity
        self._deadline = line.clock.call_later(wait_us, self._end, Status.TIMEOUT)
        self._retry: Timer | None = None
        self._nonces = b""
        self._hello()

    def cancel(self) -> None:
        self._nonces = b""
        self._line.clock.cancel(self._deadline)
        self._line.clock.cancel(self._retry)

    def _hello(self) -> None:
        self._nonces = int(self._line.draw() * (1 << 53)).to_bytes(bootstrap.NONCE_SIZE)
        self._send(Message(Step.HELLO, self._address, self._nonces))

    def _send(self, message: Message) -> None:
        nonces = self._nonces

        def answered(raw: bytes) -> None:
            if nonces == self._nonces:
                self._receive(bootstrap.unpack(raw))

        self._line.clock.cancel(self._retry)
        self._retry = self._line.clock.call_later(_RETRY_US, self._hello)
        self._line.bootstrap(self._station, self._agent, message.pack(), answered)

    def _receive(self, message: Message) -> None:
        if message.step == Step.CHALLENGE:
            self._nonces += message.body
            self._send(bootstrap.sign(self._psk, Step.PROOF, self._address, self._nonces))
            return
        short = message.body[:2]
        genuine = bootstrap.sign(self._psk, Step.ACCEPTED, self._address, self._nonces, short)
        if compare_digest(message.pack(), genuine.pack()):
            self._end(Status.OK, int.from_bytes(short))
        else:
            self._end(Status.NOT_PERMITTED)

    def _end(self, status: Status, short: int = NO_ADDRESS) -> None:
        self.cancel()
        self._done(status, short)
