"""How a host gets its modem into a network: listening, scanning, and asking to join.

1. While the modem receives beacons, others are scanning, so back off for a random time.
2. Scan. Of the members that answer over a good link, choose the one with the cheapest route to the
   coordinator, and among equals the best link. It is the agent, which relays the bootstrap.
3. Wait until there is no bootstrap, routing or beacon traffic.
4. Ask to join through the agent. After a failure, go back to step 3.

If the scan finds no agent, or three joins fail, pause and start again from step 1.
"""

from collections.abc import Callable
from enum import StrEnum, auto

from emcm.g3.modem_port import ModemError, ModemPort
from emcm.kernel.clock import SECOND, Clock
from emcm.protocols.usi import adp, pib
from emcm.protocols.usi.adp import AdpMessage, DiscoveryConfirm, DiscoveryIndication, JoinConfirm

MAX_JOIN_WAIT_S = 90

# The shortest back-off, and the limit of the window from which a random one is drawn.
_BACKOFF_S = 10
_LONGEST_WINDOW_S = 100
_SCAN_S = 15
# The host's own limit on a scan, and its margin on the modem's limit on a join.
_GUARD_S = 30
# How long to listen before a scan, and before a join.
_BEACON_LISTEN_S = 10
_QUIET_S = 2
_HIGHEST_COST = 0x7FE
_ATTEMPTS = 3
_TRAFFIC_FLAGS = (pib.HEARD_BOOTSTRAP, pib.HEARD_ROUTING, pib.HEARD_BEACON)


class JoinState(StrEnum):
    """What a host is doing, as `g3 status` and the log show it."""

    BATTERY = auto()  # the mains are off
    INIT_DELAY = auto()  # starting the modem, and writing its settings
    NOT_JOINED = auto()
    CHECK_FOR_BEACONS = auto()
    SCAN_BACKOFF = auto()
    SCANNING = auto()
    CHECK_FOR_LBP_LNG = auto()  # listening for traffic of the bootstrap (LBP) and of routing (LOADng)
    JOINING = auto()
    JOINED = auto()  # setting up addresses and a route
    WATCHING = auto()  # serving DLMS, and checking on the modem now and then


class Joiner:
    """Joins a network through one modem.

    `draw` gives a random number from 0 to 1, and `enter` is called with each state that the join enters.
    `problem` says what last went wrong, and is empty after a join.
    """

    def __init__(
        self, clock: Clock, port: ModemPort, draw: Callable[[], float], enter: Callable[[JoinState], None]
    ) -> None:
        self._clock = clock
        self._port = port
        self._draw = draw
        self._enter = enter
        self._window_s = _BACKOFF_S
        self.problem = ""

    async def pause(self, shortest_s: float, longest_s: float | None = None) -> None:
        """Sleep for `shortest_s`, or for a random time between the two if both are given."""
        extra_s = 0 if longest_s is None else (longest_s - shortest_s) * self._draw()
        await self._clock.sleep(int((shortest_s + extra_s) * SECOND))

    async def join(self) -> JoinConfirm:
        """Try to join until it succeeds. Raises ModemError if the modem stops working."""
        self._enter(JoinState.NOT_JOINED)
        while True:
            await self._let_others_scan()
            agent = await self._scan()
            confirm = None if agent is None else await self._join_through(agent)
            if confirm is not None:
                self.problem = ""
                return confirm
            self._enter(JoinState.NOT_JOINED)
            await self.pause(_BACKOFF_S)

    async def _let_others_scan(self) -> None:
        """Back off until no beacon is received. Each back-off doubles the window, and the end halves it."""
        self._enter(JoinState.CHECK_FOR_BEACONS)
        while await self._port.get_number(pib.HEARD_BEACON):
            self._enter(JoinState.SCAN_BACKOFF)
            await self.pause(_BACKOFF_S, self._window_s)
            self._window_s = min(2 * self._window_s, _LONGEST_WINDOW_S)
            self._enter(JoinState.CHECK_FOR_BEACONS)
            await self._listen(_BEACON_LISTEN_S)
        self._window_s = max(self._window_s // 2, _BACKOFF_S)

    async def _listen(self, seconds: int) -> None:
        """Clear the traffic flags and wait, so that they show what was received in that time."""
        for flag in _TRAFFIC_FLAGS:
            await self._port.set(flag, b"\0")
        await self.pause(seconds)

    async def _scan(self) -> DiscoveryIndication | None:
        """Scan for networks, and return the best agent. Returns None if there is none, or the scan fails."""
        self._enter(JoinState.SCANNING)
        self._port.send(adp.DiscoveryRequest(_SCAN_S))
        until_us = self._clock.now_us + _GUARD_S * SECOND
        best = None
        kinds: tuple[type[AdpMessage], ...] = (DiscoveryIndication, DiscoveryConfirm)
        while True:
            message = await self._port.next_message(kinds, until_us)
            if not isinstance(message, DiscoveryIndication):
                break
            usable = message.lqi >= pib.LOWEST_GOOD_LQI and message.cost <= _HIGHEST_COST
            is_best = best is None or (message.cost, -message.lqi) < (best.cost, -best.lqi)
            if usable and is_best:
                best = message
        ended_well = message == DiscoveryConfirm(adp.AdpStatus.OK)
        if best is None or not ended_well:
            self.problem = "no network was heard well enough"
            return None
        return best

    async def _join_through(self, agent: DiscoveryIndication) -> JoinConfirm | None:
        """Ask to join through an agent, up to three times. Returns None if every attempt fails."""
        for _ in range(_ATTEMPTS):
            await self._wait_for_quiet()
            self._enter(JoinState.JOINING)
            self._port.send(adp.JoinRequest(agent.pan, agent.agent, agent.media))
            # The modem has the timer of a join. This one is for a modem that hangs meanwhile.
            until_us = self._clock.now_us + (MAX_JOIN_WAIT_S + _GUARD_S) * SECOND
            confirm = await self._port.next_message(JoinConfirm, until_us)
            if confirm is None:
                raise ModemError("the modem never ended a join")
            if confirm.status == adp.AdpStatus.OK:
                return confirm
            if confirm.status == adp.AdpStatus.NOT_PERMITTED:
                self.problem = "the coordinator declined the PSK"
            else:
                self.problem = f"a join failed: 0x{confirm.status:02x}"
        return None

    async def _wait_for_quiet(self) -> None:
        self._enter(JoinState.CHECK_FOR_LBP_LNG)
        while True:
            await self._listen(_QUIET_S)
            flags = [await self._port.get_number(flag) for flag in _TRAFFIC_FLAGS]
            if not any(flags):
                return
            await self.pause(0.5, 1)
