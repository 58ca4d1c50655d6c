"""When to give up on a C12.18 exchange, and how to explain the failure to the user."""

from emcm.links.line import Line, LinkError
from emcm.protocols.c1218.link import Link

# How many stray packets are put up with, beyond one whole message's worth.
_SPARE_STRAYS = 4


def is_hopeless(link: Link, overdue_us: int) -> bool:
    """Return whether to stop waiting for a reply that is `overdue_us` late, or not yet late if negative.

    The link's own timers are not enough, as constant noise keeps them from ever running out. While one of
    them is running, the wait goes on for as long as all the tries of a packet would take.
    """
    if link.strays > link.max_packets + _SPARE_STRAYS:
        return True
    if overdue_us < 0:
        return False
    one_try_us = link.timing.ack_us + link.packet_size * link.byte_us
    return link.deadline_us is None or overdue_us >= link.timing.sends_on_nak * one_try_us


def diagnose(link: Link, line: Line, may_quote: bool) -> LinkError:
    """Return the error that best explains a failed exchange, from what the line and the link have seen.

    Bytes from the line are shown only if `may_quote`, which says that they can hold no secret.
    """
    if explained := line.explain_failure():
        return explained
    if link.gave_up and link.naks:
        return LinkError(
            f"the meter on {line.name} answers with NAKs", "check the probe's seat and the baud rate"
        )
    if link.noise or link.bad_packets:
        cause = f"{line.name} gives noise ({link.noise} stray bytes, {link.bad_packets} bad packets)"
        cause += f": {link.rubbish.hex(' ')}" if may_quote else ", not shown as they may hold a secret"
        return LinkError(cause, "check the baud rate, and shield the probe from light")
    if link.strays:
        return LinkError(f"the meter on {line.name} sends packets that never make a whole message")
    if not link.gave_up:
        return LinkError(f"the meter on {line.name} acknowledged a request, then fell silent")
    if link.echo and not link.progress_us:
        return LinkError(
            f"{line.name} gives only our own echo", "check that the probe sits on a powered meter"
        )
    what = "its identity and power" if link.identity else "its power"
    fix = f"check {what}, the probe's seat, the baud rate, and whether the probe needs RTS or DTR"
    return LinkError(f"the meter on {line.name} is silent", fix)
