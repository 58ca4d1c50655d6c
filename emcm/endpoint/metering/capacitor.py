"""What keeps an endpoint alive without the mains, and the last gasps that it pays for."""

from collections.abc import Callable

from emcm.kernel.chance import draw
from emcm.kernel.clock import MILLISECOND, MINUTE, SECOND, Timer
from emcm.links.usp.radio_port import RadioPort
from emcm.protocols.metering import MeteringDatagram, encode_datagram

FULL_J = 17.0
IDLE_W, CHARGE_W, GASP_J = 0.3, 0.15, 1.0
NO_CHARGE_US = 5 * MINUTE
# Even an empty one lasts long enough to note the time.
HOLD_UP_US = 200 * MILLISECOND

_GASPS = 3
_GASP_SPREAD_US = 8 * SECOND
_EXTRA_US = 5 * MINUTE


class Capacitor:
    __slots__ = ("_at_us", "_charges_us", "_joules", "draining")

    def __init__(self) -> None:
        self._joules, self._at_us, self._charges_us = FULL_J, 0, 0
        self.draining = False

    def joules(self, now_us: int) -> float:
        if self.draining:
            return max(0, self._joules - IDLE_W * (now_us - self._at_us) / SECOND)
        return min(FULL_J, self._joules + CHARGE_W * max(0, now_us - self._charges_us) / SECOND)

    def disturb(self, now_us: int, *, draining: bool, spent_j: float = 0) -> None:
        """PF has toggled, the endpoint has booted, or it has transmitted."""
        self._joules, self._at_us = max(0, self.joules(now_us) - spent_j), now_us
        self._charges_us, self.draining = now_us + NO_CHARGE_US, draining

    def lasts_us(self, now_us: int) -> int:
        return int(self.joules(now_us) / IDLE_W * SECOND) + HOLD_UP_US


class LastGasp:
    """Sends a few at random times, as nothing acknowledges them. `on_end` may be the last thing it does."""

    __slots__ = ("_address", "_air", "_capacitor", "_failed_s", "_on_end", "_out", "_timer")

    def __init__(
        self, air: RadioPort, address: int, failed_s: int, capacitor: Capacitor, on_end: Callable[[], None]
    ) -> None:
        self._air, self._address, self._failed_s = air, address, failed_s
        self._capacitor, self._on_end, self._out = capacitor, on_end, 0
        # Frames from before the verdict arrive first, or they would pass for signs of life.
        self._wait(SECOND + air.timing.straggle_us)

    def stop(self) -> None:
        self._air.clock.cancel(self._timer)
        self._out = -1

    def extra_us(self) -> int:
        """How much longer it is given, now that power is back."""
        return 0 if self._out else _EXTRA_US

    def _wait(self, least_us: int) -> None:
        chance = draw(self._air.key + self._address, self._failed_s * _GASPS + self._out)
        self._timer: Timer = self._air.clock.call_later(least_us + int(chance * _GASP_SPREAD_US), self._send)

    def _send(self) -> None:
        capacitor, now_us = self._capacitor, self._air.clock.now_us
        if capacitor.draining and capacitor.joules(now_us) < GASP_J:
            self._on_end()
        else:
            self._air.transmit(
                (self._address,), (encode_datagram(MeteringDatagram.GASP, self._failed_s),), self._aired
            )

    def _aired(self) -> None:
        if self._out < 0:
            return
        capacitor, clock = self._capacitor, self._air.clock
        self._out += 1
        if capacitor.draining:
            capacitor.disturb(clock.now_us, draining=True, spent_j=GASP_J)
        if capacitor.draining and self._out < _GASPS:
            self._wait(0)
        else:
            self._timer = clock.call_later(0, self._on_end)
