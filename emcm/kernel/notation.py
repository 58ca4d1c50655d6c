"""How fleet times and endpoint ids are written, in logs, errors and output alike."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from emcm.kernel.clock import SECOND

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_time_us(moment: datetime) -> int:
    """Return the microseconds since 1970 of a time that has a zone."""
    return (moment - EPOCH) // timedelta(microseconds=1)


def to_datetime(time_us: int) -> datetime:
    """Return the time in UTC."""
    return EPOCH + timedelta(microseconds=time_us)


def format_time(time_us: int) -> str:
    """Write a time like `2027-01-04T00:00:00Z`, with milliseconds if it is not a whole second."""
    spec = "milliseconds" if time_us % SECOND else "seconds"
    return to_datetime(time_us).isoformat(timespec=spec).replace("+00:00", "Z")


def format_endpoint(endpoint: int) -> str:
    return f"0x{endpoint:08x}"


def list_endpoints(addresses: Sequence[int], most: int = 10) -> str:
    """List the first `most` endpoint ids, and say how many more there are."""
    more = f" and {len(addresses) - most:,} more" if len(addresses) > most else ""
    return ", ".join(map(format_endpoint, addresses[:most])) + more
