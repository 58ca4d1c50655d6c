"""The host's end of the serial line: requests to the modem, with their timeouts and retries."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from emcm.g3.settings import ModemSettings
from emcm.kernel.clock import Clock
from emcm.kernel.errors import EmcmError
from emcm.protocols.usi import adp
from emcm.protocols.usi.adp import AdpMessage
from emcm.protocols.usi.framing import ADP, Deframer, UsiError
from emcm.protocols.usi.pib import Attribute

M = TypeVar("M", bound=AdpMessage)

_MOST_UNREAD = 256
# These come unasked, so a new request does not drop them.
_INDICATIONS = (adp.DataIndication, adp.LeaveIndication, adp.LeaveConfirm)


class ModemError(EmcmError):
    """The modem is silent or refuses, and needs a reset."""


class ModemPort:
    """Sends messages to the modem, and keeps those from it until they are read.

    One task uses it at a time.
    """

    def __init__(self, clock: Clock, settings: ModemSettings, write: Callable[[bytes], None]) -> None:
        self._clock = clock
        self._settings = settings
        self._write = write
        self._deframer = Deframer(settings.dialect)
        self._unread: deque[AdpMessage] = deque(maxlen=_MOST_UNREAD)
        self._arrival: asyncio.Future[None] | None = None

    def receive(self, data: bytes) -> None:
        """Take bytes from the serial line. Anything but a well-formed ADP message is dropped."""
        for protocol, payload in self._deframer.feed(data):
            try:
                if protocol == ADP:
                    self._unread.append(adp.decode(payload, self._settings.dialect))
            except UsiError:
                continue
        if self._unread and self._arrival is not None:
            self._clock.wake(self._arrival)

    def clear(self) -> None:
        """Drop every unread message."""
        self._unread.clear()

    def send(self, request: AdpMessage) -> None:
        """Send a request without waiting. Unread answers to earlier ones can't answer it, and are dropped."""
        kept = [message for message in self._unread if isinstance(message, _INDICATIONS)]
        self._unread = deque(kept, _MOST_UNREAD)
        self._write(adp.frame(request, self._settings.dialect))

    async def next_message(self, kinds: type[M] | tuple[type[M], ...], until_us: int) -> M | None:
        """Take the first unread message of those kinds, or wait for one. Returns None at `until_us`."""
        while True:
            for message in self._unread:
                if isinstance(message, kinds):
                    self._unread.remove(message)
                    return message
            if self._clock.now_us >= until_us:
                return None
            self._arrival = asyncio.get_running_loop().create_future()
            timer = self._clock.call_at(until_us, self._clock.wake, self._arrival)
            try:
                await self._arrival
            finally:
                self._clock.cancel(timer)

    async def ask(self, request: AdpMessage, kind: type[M], matches: Callable[[M], bool]) -> M:
        """Send a request, and return the first answer of that `kind` that `matches`.

        It is sent again after each timeout. Raises ModemError if the modem refuses it, or the retries run
        out.
        """
        for _ in range(1 + self._settings.retries):
            self.send(request)
            until_us = self._clock.now_us + self._settings.timeout_us
            while answer := await self.next_message((kind, adp.SerialStatus), until_us):
                if isinstance(answer, adp.SerialStatus) and answer.status:
                    raise ModemError(
                        f"the modem refused command {answer.command}, with status {answer.status}"
                    )
                if isinstance(answer, kind) and matches(answer):
                    return answer
        raise ModemError(f"the modem does not answer command {adp.command_of(request)}")

    async def get(self, attribute: Attribute, index: int) -> bytes | None:
        """Read an attribute, or one entry of a table. Returns None if the modem has none."""
        request = adp.GetRequest(*attribute, index)
        confirm = await self.ask(request, adp.GetConfirm, _is_confirm_of(attribute, index))
        return None if confirm.status else confirm.value

    async def get_number(self, attribute: Attribute) -> int:
        """Read an attribute as an unsigned integer. Raises ModemError if the modem has none."""
        value = await self.get(attribute, 0)
        if not value:
            raise ModemError(f"the modem has no {_describe(attribute)}")
        return int.from_bytes(value)

    async def set(self, attribute: Attribute, value: bytes, index: int = 0) -> None:
        """Write an attribute, or one entry of a table. Raises ModemError if the modem refuses."""
        request = adp.SetRequest(*attribute, index, value)
        confirm = await self.ask(request, adp.SetConfirm, _is_confirm_of(attribute, index))
        if confirm.status:
            cause = f"the modem refused {_describe(attribute)}: 0x{confirm.status:02x}"
            raise ModemError(cause, "check its dialect")


def _is_confirm_of(attribute: Attribute, index: int) -> Callable[[adp.GetConfirm | adp.SetConfirm], bool]:
    return lambda confirm: (confirm.layer, confirm.attribute, confirm.index) == (*attribute, index)


def _describe(attribute: Attribute) -> str:
    layer, number = attribute
    return f"{layer.upper()} attribute 0x{number:x}"
