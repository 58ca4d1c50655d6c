"""The kinds of fault. A setting that is None here is one that the kind does not take."""

from dataclasses import dataclass

from emcm.kernel.clock import DAY, MILLISECOND, MINUTE, SECOND

POINTS = ("request_storage", "response_storage", "response_buffer", "uplink_start")
DEVICE, RADIO, LINE, G3 = "device", "radio", "line", "g3"
# A duration that no fleet lives to see the end of.
UNTIL_HEALED = 200 * 365 * DAY


@dataclass(frozen=True, slots=True)
class Kind:
    name: str
    where: str
    meaning: str
    lasts_us: int | None = MINUTE
    rate: float | None = None
    by_us: int | None = None
    point: str | None = None


KINDS = {
    kind.name: kind
    for kind in (
        Kind("power_cut", DEVICE, "The endpoint and its meter lose power"),
        Kind("blink", DEVICE, "The same, for a moment", 200 * MILLISECOND),
        Kind("reset", DEVICE, "The endpoint restarts; its meter does not", 0),
        Kind("late_time", DEVICE, "The endpoint restarts, and network time is late", None, by_us=MINUTE),
        Kind("storage", DEVICE, "The endpoint fails once at a point", None, point=POINTS[0]),
        Kind("controller_restart", DEVICE, "The controller stops dead, and boots again", 5 * SECOND),
        Kind("loss", RADIO, "Frames are lost", rate=0.5),
        Kind("burst", RADIO, "Frames are lost, eight in a row", rate=0.1),
        Kind("jam", RADIO, "No frame gets through"),
        Kind("duplicate", RADIO, "Frames arrive again, later", rate=0.5, by_us=5 * SECOND),
        Kind("reorder", RADIO, "Frames arrive late", rate=0.5, by_us=5 * SECOND),
        Kind("corrupt", RADIO, "Frames arrive with a wrong bit", rate=0.5),
        Kind("noise", LINE, "Packets on the serial line get a wrong bit", rate=0.1),
        Kind("lost_ack", LINE, "The meter's ACK is lost, and the reply that came with it", rate=0.1),
        Kind("echo", LINE, "The line echoes what the endpoint sends, from its next session"),
        Kind("unplug", LINE, "Nothing crosses the line"),
        Kind("meter_dead", LINE, "The meter is silent, and forgets its session"),
        Kind("meter_busy", LINE, "The meter answers every request with bsy", 5 * SECOND),
        Kind("meter_slow", LINE, "The meter's replies are late", by_us=SECOND),
        Kind("late_procedure", LINE, "Procedures finish late", by_us=10 * SECOND),
        Kind("meter_reset", LINE, "The meter forgets its session", None),
        Kind("dropped_write", LINE, "The meter accepts its next write, and does not make it"),
        Kind("wrong_password", LINE, "The meter refuses the endpoint's password"),
        Kind("stuck_relay", LINE, "The meter accepts relay commands, and no relay moves"),
        Kind("meter_swap", LINE, "The power is cut, and another meter is put in the socket", UNTIL_HEALED),
        Kind("modem_hang", G3, "A G3 modem answers and relays nothing until its host resets it", None),
        Kind("kick", G3, "A G3 modem is told to leave the network", None),
        Kind("coordinator_restart", G3, "The G3 coordinator stops dead, and boots again", 5 * SECOND),
    )
}
ALIASES = {"power": "power_cut", "controller": "controller_restart"}
