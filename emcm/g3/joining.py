"""From a modem that is set up to one that has joined: listening, scanning and asking."""

from collections.abc import Callable
from enum import StrEnum, auto

from emcm.g3.modem_port import ModemError, ModemPort
from emcm.kernel.clock import SECOND, Clock
from emcm.protocols.usi import adp, pib
from emcm.protocols.usi.adp import AdpMessage, DiscoveryConfirm, DiscoveryIndication, JoinConfirm

MAX_JOIN_WAIT_S = 90

_BACKOFF_S, _LONGEST_WINDOW_S = 10, 100
_SCAN_S, _GUARD_S = 15, 30
_BEACON_LISTEN_S, _QUIET_S = 10, 2
_HIGHEST_COST = 0x7FE
_ATTEMPTS = 3
_FLAGS = (pib.HEARD_BOOTSTRAP, pib.HEARD_ROUTING, pib.HEARD_BEACON)


class JoinState(StrEnum):
    BATTERY = auto()
    INIT_DELAY = auto()
    NOT_JOINED = auto()
    CHECK_FOR_BEACONS = auto()
    SCAN_BACKOFF = auto()
    SCANNING = auto()
    CHECK_FOR_LBP_LNG = auto()
    JOINING = auto()
    JOINED = auto()
    WATCHING = auto()


class Joiner:
    def __init__(
        self, clock: Clock, port: ModemPort, draw: Callable[[], float], enter: Callable[[JoinState], None]
    ) -> None:
        self._clock, self._port, self._draw, self._enter = clock, port, draw, enter
        self._window_s = _BACKOFF_S
        self.problem = ""

    async def pause(self, shortest_s: float, longest_s: float | None = None) -> None:
        extra_s = 0 if longest_s is None else (longest_s - shortest_s) * self._draw()
        await self._clock.sleep(int((shortest_s + extra_s) * SECOND))

    async def join(self) -> JoinConfirm:
        """It goes on until it succeeds."""
        self._enter(JoinState.NOT_JOINED)
        while True:
            await self._let_others_scan()
            agent = await self._scan()
            if agent is not None and (confirm := await self._join_through(agent)):
                self.problem = ""
                return confirm
            self._enter(JoinState.NOT_JOINED)
            await self.pause(_BACKOFF_S)

    async def _let_others_scan(self) -> None:
        self._enter(JoinState.CHECK_FOR_BEACONS)
        while await self._port.number(pib.HEARD_BEACON):
            self._enter(JoinState.SCAN_BACKOFF)
            await self.pause(_BACKOFF_S, self._window_s)
            self._window_s = min(2 * self._window_s, _LONGEST_WINDOW_S)
            self._enter(JoinState.CHECK_FOR_BEACONS)
            await self._listen(_BEACON_LISTEN_S)
        self._window_s = max(self._window_s // 2, _BACKOFF_S)

    async def _listen(self, seconds: int) -> None:
        for flag in _FLAGS:
            await self._port.set(flag, b"\0")
        await self.pause(seconds)

    async def _scan(self) -> DiscoveryIndication | None:
        self._enter(JoinState.SCANNING)
        self._port.send(adp.DiscoveryRequest(_SCAN_S))
        until_us, best = self._clock.now_us + _GUARD_S * SECOND, None
        kinds: tuple[type[AdpMessage], ...] = (DiscoveryIndication, DiscoveryConfirm)
        while isinstance(heard := await self._port.next(kinds, until_us), DiscoveryIndication):
            usable = heard.lqi >= pib.LOWEST_GOOD_LQI and heard.cost <= _HIGHEST_COST
            if usable and (best is None or (heard.cost, -heard.lqi) < (best.cost, -best.lqi)):
                best = heard
        if best is None or heard != DiscoveryConfirm(adp.AdpStatus.OK):
            self.problem = "no network was heard well enough"
            return None
        return best

    async def _join_through(self, agent: DiscoveryIndication) -> JoinConfirm | None:
        for _ in range(_ATTEMPTS):
            await self._await_quiet()
            self._enter(JoinState.JOINING)
            self._port.send(adp.JoinRequest(agent.pan, agent.agent, agent.media))
            # The modem has the timer of a join. This one is for a modem that hangs meanwhile.
            until_us = self._clock.now_us + (MAX_JOIN_WAIT_S + _GUARD_S) * SECOND
            if (confirm := await self._port.next(JoinConfirm, until_us)) is None:
                raise ModemError("the modem never ended a join")
            if not confirm.status:
                return confirm
            declined = confirm.status == adp.AdpStatus.NOT_PERMITTED
            self.problem = (
                "the coordinator declined the PSK" if declined else f"a join failed: 0x{confirm.status:02x}"
            )
        return None

    async def _await_quiet(self) -> None:
        self._enter(JoinState.CHECK_FOR_LBP_LNG)
        while True:
            await self._listen(_QUIET_S)
            if not any([await self._port.number(flag) for flag in _FLAGS]):
                return
            await self.pause(0.5, 1)
