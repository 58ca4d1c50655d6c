"""What keeps an endpoint alive without the mains, and the last gasps that it pays for.

The endpoint saves power from the first interruption on. So one charge covers the longest `outage_limit` and
the gasps that follow it. Only a gasp that waits for a crowded uplink drains the capacitor quickly.
"""

from collections.abc import Callable

from emcm.kernel.chance import draw
from emcm.kernel.clock import MILLISECOND, MINUTE, SECOND, Timer
from emcm.links.usp.radio_port import RadioPort
from emcm.protocols.metering import MeteringDatagram, encode_datagram

_FULL_J = 17.0
_SAVING_W = 0.05
_RADIO_ON_W = 0.3
_CHARGE_W = 0.15
_GASP_J = 0.5
# A gasp is not repeated on less than this. The rest is kept for another outage, as in a recloser's flicker.
_RESERVE_J = _FULL_J / 2
# It does not charge for this long after a disturbance.
_NO_CHARGE_US = 5 * MINUTE
# Even an empty one lasts long enough to note the time.
_HOLD_UP_US = 200 * MILLISECOND

_GASPS = 3
_GASP_SPREAD_US = 8 * SECOND
_EXTRA_US = 5 * MINUTE


class Capacitor:
    """One endpoint's store of energy. It keeps no timer: its charge is worked out from the time."""

    __slots__ = ("_charges_from_us", "_disturbed_us", "_joules", "_load_w", "draining")

    def __init__(self) -> None:
        # What it held at the last disturbance.
        self._joules = _FULL_J
        self._disturbed_us = 0
        self._charges_from_us = 0
        self._load_w = _SAVING_W
        self.draining = False

    def joules(self, now_us: int) -> float:
        """Return the energy that it holds."""
        if self.draining:
            return max(0, self._joules - self._load_w * (now_us - self._disturbed_us) / SECOND)
        return min(_FULL_J, self._joules + _CHARGE_W * max(0, now_us - self._charges_from_us) / SECOND)

    def disturb(self, now_us: int, *, draining: bool, spent_j: float = 0) -> None:
        """Put off charging, because PF has toggled, or the endpoint has booted or transmitted."""
        self._joules = max(0, self.joules(now_us) - spent_j)
        self._disturbed_us = now_us
        self._charges_from_us = now_us + _NO_CHARGE_US
        self.draining = draining

    def switch_radio(self, now_us: int, *, is_on: bool) -> None:
        """Change the load, because a gasp begins or ends its wait for the uplink."""
        self.disturb(now_us, draining=self.draining)
        self._load_w = _RADIO_ON_W if is_on else _SAVING_W

    def lasts_us(self, now_us: int) -> int:
        """Return how long the endpoint can live on it from now, at the present load."""
        return int(self.joules(now_us) / self._load_w * SECOND) + _HOLD_UP_US


class LastGasp:
    """Tells the controller of an outage: a few times, at random moments, as nothing acknowledges a gasp.

    It calls `on_load_change` whenever the capacitor's charge will last for another time than before. It calls
    `on_end` when it has sent them all, or the capacitor can't pay for another. Once power is back, one gasp
    is enough.
    """

    def __init__(
        self,
        radio: RadioPort,
        address: int,
        failed_s: int,
        capacitor: Capacitor,
        *,
        on_load_change: Callable[[], None],
        on_end: Callable[[], None],
    ) -> None:
        self._on_load_change = on_load_change
        self._radio = radio
        self._address = address
        self._failed_s = failed_s
        self._capacitor = capacitor
        self._on_end = on_end
        self._sent = 0
        self._is_stopped = False
        # Frames from before the verdict arrive first, or they would pass for signs of life.
        self._send_after(SECOND + radio.timing.straggle_us)

    def stop(self) -> None:
        """Send no more, and never call `on_end`."""
        self._radio.clock.cancel(self._timer)
        self._capacitor.switch_radio(self._radio.clock.now_us, is_on=False)
        self._is_stopped = True

    def extra_us(self) -> int:
        """Return how much longer the endpoint stays up for its first gasp, now that power is back."""
        return 0 if self._sent or self._is_stopped else _EXTRA_US

    def _send_after(self, least_us: int) -> None:
        chance = draw(self._radio.key + self._address, self._failed_s * _GASPS + self._sent)
        self._timer: Timer = self._radio.clock.call_later(
            least_us + int(chance * _GASP_SPREAD_US), self._send
        )

    def _send(self) -> None:
        capacitor = self._capacitor
        if capacitor.draining and capacitor.joules(self._radio.clock.now_us) < _GASP_J:
            self._on_end()
            return
        self._switch_radio(is_on=True)
        gasp = encode_datagram(MeteringDatagram.GASP, self._failed_s)
        self._radio.transmit((self._address,), (gasp,), self._on_transmitted)

    def _on_transmitted(self) -> None:
        if self._is_stopped:
            return
        capacitor = self._capacitor
        clock = self._radio.clock
        self._sent += 1
        if capacitor.draining:
            capacitor.disturb(clock.now_us, draining=True, spent_j=_GASP_J)
        self._switch_radio(is_on=False)
        has_spare_energy = capacitor.joules(clock.now_us) > _RESERVE_J
        if capacitor.draining and has_spare_energy and self._sent < _GASPS:
            self._send_after(0)
        else:
            self._timer = clock.call_later(0, self._on_end)

    def _switch_radio(self, *, is_on: bool) -> None:
        self._capacitor.switch_radio(self._radio.clock.now_us, is_on=is_on)
        self._on_load_change()
