"""A modem's side of one bootstrap, in which it proves its key to the coordinator and is given a short
address.
"""

from collections.abc import Callable
from hmac import compare_digest

from emcm.kernel.clock import SECOND, Timer
from emcm.media.plc.line import PowerLine
from emcm.media.plc.mesh import MeshStation
from emcm.protocols import bootstrap
from emcm.protocols.bootstrap import BootstrapMessage, BootstrapStep
from emcm.protocols.usi.adp import AdpStatus
from emcm.protocols.usi.pib import NO_ADDRESS

_RETRY_US = 10 * SECOND


class JoinAttempt:
    """One try at joining, through the neighbour `agent`.

    It calls `done` once, with a status and a short address, unless it is cancelled.
    """

    def __init__(
        self,
        line: PowerLine,
        station: MeshStation,
        agent: int,
        identity: tuple[bytes, bytes],
        wait_us: int,
        done: Callable[[AdpStatus, int], None],
    ) -> None:
        self._line = line
        self._station = station
        self._agent = agent
        self._done = done
        self._address, self._psk = identity
        self._deadline = line.clock.call_later(wait_us, self._end, AdpStatus.TIMEOUT)
        self._retry: Timer | None = None
        self._nonces = b""
        self._hello()

    def cancel(self) -> None:
        self._nonces = b""
        self._line.clock.cancel(self._deadline)
        self._line.clock.cancel(self._retry)

    def _hello(self) -> None:
        self._nonces = int(self._line.draw() * (1 << 53)).to_bytes(bootstrap.NONCE_SIZE)
        self._send(BootstrapMessage(BootstrapStep.HELLO, self._address, self._nonces))

    def _send(self, message: BootstrapMessage) -> None:
        nonces = self._nonces

        def answered(raw: bytes) -> None:
            if nonces == self._nonces:
                self._receive(bootstrap.unpack(raw))

        self._line.clock.cancel(self._retry)
        self._retry = self._line.clock.call_later(_RETRY_US, self._hello)
        self._line.bootstrap(self._station, self._agent, message.pack(), answered)

    def _receive(self, message: BootstrapMessage) -> None:
        if message.step == BootstrapStep.CHALLENGE:
            self._nonces += message.body
            self._send(bootstrap.sign(self._psk, BootstrapStep.PROOF, self._address, self._nonces))
            return
        short_address = message.body[:2]
        genuine = bootstrap.sign(
            self._psk, BootstrapStep.ACCEPTED, self._address, self._nonces, short_address
        )
        if compare_digest(message.pack(), genuine.pack()):
            self._end(AdpStatus.OK, int.from_bytes(short_address))
        else:
            self._end(AdpStatus.NOT_PERMITTED)

    def _end(self, status: AdpStatus, short_address: int = NO_ADDRESS) -> None:
        self.cancel()
        self._done(status, short_address)
