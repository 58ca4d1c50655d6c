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
# These come unasked, and stay until they are wanted.
_INDICATIONS = (adp.DataIndication, adp.LeaveIndication, adp.LeaveConfirm)


class ModemError(EmcmError):
    """The modem is silent or refuses, and needs a reset."""


class ModemPort:
    """One task uses it at a time."""

    def __init__(self, clock: Clock, settings: ModemSettings, write: Callable[[bytes], None]) -> None:
        self._clock, self._settings, self._write = clock, settings, write
        self._deframer = Deframer(settings.dialect)
        self._unread: deque[AdpMessage] = deque(maxlen=_MOST_UNREAD)
        self._change: asyncio.Future[None] | None = None

    def receive(self, data: bytes) -> None:
        for protocol, payload in self._deframer.feed(data):
            try:
                if protocol == ADP:
                    self._unread.append(adp.decode(payload, self._settings.dialect))
            except UsiError:
                continue
        if self._unread and self._change is not None:
            self._clock.wake(self._change)

    def clear(self) -> None:
        self._unread.clear()

    def send(self, request: AdpMessage) -> None:
        """Whatever answered an earlier request can't answer this one, and is dropped."""
        kept = [message for message in self._unread if isinstance(message, _INDICATIONS)]
        self._unread = deque(kept, _MOST_UNREAD)
        self._write(adp.frame(request, self._settings.dialect))

    async def next(self, kinds: type[M] | tuple[type[M], ...], until_us: int) -> M | None:
        """The first message of those kinds, or None once it is `until_us`."""
        while True:
            for message in self._unread:
                if isinstance(message, kinds):
                    self._unread.remove(message)
                    return message
            if self._clock.now_us >= until_us:
                return None
            self._change = asyncio.get_running_loop().create_future()
            timer = self._clock.call_at(until_us, self._clock.wake, self._change)
            try:
                await self._change
            finally:
                self._clock.cancel(timer)

    async def ask(self, request: AdpMessage, kind: type[M], matches: Callable[[M], bool]) -> M:
        for _ in range(1 + self._settings.retries):
            self.send(request)
            until_us = self._clock.now_us + self._settings.timeout_us
            while answer := await self.next((kind, adp.SerialStatus), until_us):
                if isinstance(answer, adp.SerialStatus) and answer.status:
                    raise ModemError(
                        f"the modem refused command {answer.command}, with status {answer.status}"
                    )
                if isinstance(answer, kind) and matches(answer):
                    return answer
        raise ModemError(f"the modem does not answer command {adp.command_of(request)}")

    async def entry(self, attribute: Attribute, index: int) -> bytes | None:
        """None if the modem has none."""
        confirm = await self.ask(adp.GetRequest(*attribute, index), adp.GetConfirm, _about(attribute, index))
        return None if confirm.status else confirm.value

    async def number(self, attribute: Attribute) -> int:
        if not (value := await self.entry(attribute, 0)):
            raise ModemError(f"the modem has no {_name(attribute)}")
        return int.from_bytes(value)

    async def set(self, attribute: Attribute, value: bytes, index: int = 0) -> None:
        request = adp.SetRequest(*attribute, index, value)
        if status := (await self.ask(request, adp.SetConfirm, _about(attribute, index))).status:
            raise ModemError(f"the modem refused {_name(attribute)}: 0x{status:02x}", "check its dialect")


def _about(attribute: Attribute, index: int) -> Callable[[adp.GetConfirm | adp.SetConfirm], bool]:
    return lambda confirm: (confirm.layer, confirm.attribute, confirm.index) == (*attribute, index)


def _name(attribute: Attribute) -> str:
    return f"{attribute[0].upper()} attribute 0x{attribute[1]:x}"
