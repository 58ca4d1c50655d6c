"""The kinds of fault. A setting that is None here is one that the kind does not take."""

from dataclasses import dataclass

from emcm.kernel.clock import DAY, MILLISECOND, MINUTE, SECOND

POINTS = ("request_storage", "response_storage", "response_buffer", "uplink_start")
DEVICE, RADIO, LINE, G3 = "device", "radio", "line", "g3"
# A duration that no fleet lives to see the end of.
UNTIL_HEALED = 200 * 365 * DAY


@dataclass(frozen=True, slots=True)
class FaultKind:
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
        FaultKind("power_cut", DEVICE, "The endpoint and its meter lose power"),
        FaultKind("blink", DEVICE, "The same, for a moment", 200 * MILLISECOND),
        FaultKind("reset", DEVICE, "The endpoint restarts; its meter does not", 0),
        FaultKind("late_time", DEVICE, "The endpoint restarts, and network time is late", None, by_us=MINUTE),
        FaultKind("storage", DEVICE, "The endpoint fails once at a point", None, point=POINTS[0]),
        FaultKind("controller_restart", DEVICE, "The controller stops dead, and boots again", 5 * SECOND),
        FaultKind("loss", RADIO, "Frames are lost", rate=0.5),
        FaultKind("burst", RADIO, "Frames are lost, eight in a row", rate=0.1),
        FaultKind("jam", RADIO, "No frame gets through"),
        FaultKind("duplicate", RADIO, "Frames arrive again, later", rate=0.5, by_us=5 * SECOND),
        FaultKind("reorder", RADIO, "Frames arrive late", rate=0.5, by_us=5 * SECOND),
        FaultKind("corrupt", RADIO, "Frames arrive with a wrong bit", rate=0.5),
        FaultKind("noise", LINE, "Packets on the serial line get a wrong bit", rate=0.1),
        FaultKind("lost_ack", LINE, "The meter's ACK is lost, and the reply that came with it", rate=0.1),
        FaultKind("echo", LINE, "The line echoes what the endpoint sends, from its next session"),
        FaultKind("unplug", LINE, "Nothing crosses the line"),
        FaultKind("meter_dead", LINE, "The meter is silent, and forgets its session"),
        FaultKind("meter_busy", LINE, "The meter answers every request with bsy", 5 * SECOND),
        FaultKind("meter_slow", LINE, "The meter's replies are late", by_us=SECOND),
        FaultKind("late_procedure", LINE, "Procedures finish late", by_us=10 * SECOND),
        FaultKind("meter_reset", LINE, "The meter forgets its session", None),
        FaultKind("dropped_write", LINE, "The meter accepts its next write, and does not make it"),
        FaultKind("wrong_password", LINE, "The meter refuses the endpoint's password"),
        FaultKind("stuck_relay", LINE, "The meter accepts relay commands, and no relay moves"),
        FaultKind(
            "meter_swap", LINE, "The power is cut, and another meter is put in the socket", UNTIL_HEALED
        ),
        FaultKind("modem_hang", G3, "A G3 modem answers and relays nothing until its host resets it", None),
        FaultKind("kick", G3, "A G3 modem is told to leave the network", None),
        FaultKind("coordinator_restart", G3, "The G3 coordinator stops dead, and boots again", 5 * SECOND),
    )
}
ALIASES = {"power": "power_cut", "controller": "controller_restart"}

# The faults that a G3 endpoint takes: those that an ANSI endpoint takes too, and those of its own.
G3_SHARED = ("power_cut", "blink", "reset", "loss", "jam", "noise", "unplug")
G3_ONLY = ("modem_hang", "kick", "coordinator_restart")
