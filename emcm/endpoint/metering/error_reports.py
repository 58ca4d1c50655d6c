"""Reporting errors with the meter: once for as long as each lasts, and again if it ends and comes back."""

from emcm.client.errors import PasswordError
from emcm.endpoint.metering.context import FeatureContext
from emcm.kernel.errors import EmcmError
from emcm.protocols.metering import EVENTS
from emcm.protocols.pb import metering_pb2 as pb

_LONGEST_CAUSE = 200
# Beyond this many lasting errors, the oldest is forgotten, and so may be reported again.
_MOST_LASTING = 32


def describe_error(error: EmcmError) -> str:
    """The error in words, short enough for a report."""
    if isinstance(error, PasswordError):
        return f"{error.cause}; no password is sent until a boot or `fleetctl endpoint unlock`"
    return str(error)[:_LONGEST_CAUSE]


class ErrorReports:
    """Each error has a source: the duty whose work it stopped, or None if it stopped the session itself."""

    __slots__ = ("_kit", "_lasting")

    def __init__(self, kit: FeatureContext) -> None:
        self._kit = kit
        self._lasting: tuple[tuple[object, str], ...] = ()

    def report(self, source: object, error: EmcmError) -> None:
        """Send `MeterCommErrInd`, unless an error with the same cause was sent and has not ended."""
        kit, cause = self._kit, describe_error(error)
        if kit.dark or (source, cause) in self._lasting:
            return
        is_known = any(cause == known for _, known in self._lasting)
        self._lasting = (*self._lasting, (source, cause))[-_MOST_LASTING:]
        if not is_known:
            kit.parts.site.log.info("meter error", endpoint=kit.parts.address, cause=str(error))
            kit.post.keep(EVENTS, pb.Report(meterCommErr=pb.MeterCommErrInd(time=kit.now_s, cause=cause)))

    def clear(self, source: object) -> None:
        """Note that the errors of `source` have ended."""
        if self._lasting:
            self._lasting = tuple(each for each in self._lasting if each[0] is not source)
