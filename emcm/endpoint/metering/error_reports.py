"""Reporting errors with the meter: once for as long as each lasts, and again if it ends and comes back."""

from emcm.client.errors import PasswordError
from emcm.endpoint.feature import Feature
from emcm.endpoint.metering.state import MeteringState
from emcm.kernel.errors import EmcmError
from emcm.kernel.log import Logger
from emcm.protocols.metering import EVENTS
from emcm.protocols.pb import metering_pb2 as pb

_LONGEST_CAUSE = 200
# Beyond this many lasting errors, the oldest is forgotten, and so may be reported again.
_MOST_LASTING = 32


def describe_error(error: EmcmError) -> str:
    """Return the error in words, short enough for a report."""
    if isinstance(error, PasswordError):
        return f"{error.cause}; no password is sent until a boot or `fleetctl endpoint unlock`"
    return str(error)[:_LONGEST_CAUSE]


class ErrorReports:
    """Remembers which errors have been reported and have not ended.

    Each error has a source: the feature whose work it stopped, or None if it stopped the session itself.
    """

    __slots__ = ("_lasting", "_log", "_metering")

    def __init__(self, metering: MeteringState, log: Logger) -> None:
        self._metering = metering
        self._log = log
        # The source and the cause of each, oldest first.
        self._lasting: tuple[tuple[Feature | None, str], ...] = ()

    @property
    def any_lasts(self) -> bool:
        return bool(self._lasting)

    def report(self, source: Feature | None, error: EmcmError) -> None:
        """Send `MeterCommErrInd`, unless an error with the same cause was sent and has not ended."""
        metering = self._metering
        cause = describe_error(error)
        if metering.is_meter_off or (source, cause) in self._lasting:
            return
        is_known = any(cause == known for _, known in self._lasting)
        self._lasting = (*self._lasting, (source, cause))[-_MOST_LASTING:]
        if not is_known:
            self._log.info("meter error", endpoint=metering.station.address, cause=str(error))
            indication = pb.MeterCommErrInd(time=metering.now_s, cause=cause)
            metering.reports.send_until_delivered(EVENTS, pb.Report(meterCommErr=indication))

    def clear(self, source: Feature | None) -> None:
        """Note that the errors of `source` have ended."""
        if self._lasting:
            self._lasting = tuple((each, cause) for each, cause in self._lasting if each is not source)
