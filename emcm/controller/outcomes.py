"""The names of the outcomes that a campaign's member can have, as users type them."""

from emcm.controller.stored import DOUBTFUL, FLUSHED, SKIPPED
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.pb import program_pb2 as pb

_OUTCOMES = (*pb.ResultCode.keys()[1:], *pb.ErrorCode.keys()[1:], FLUSHED, SKIPPED, *DOUBTFUL)
_PREFIXES = ("", "PROGRAM_SEQUENCE_", "PROGRAM_SEQUENCE_COMPLETED_WITH_")


def parse_outcome(text: str) -> str:
    """Return an outcome's full name. Its prefix, like PROGRAM_SEQUENCE_, may be left out."""
    by_spelling = {outcome.removeprefix(prefix): outcome for prefix in _PREFIXES for outcome in _OUTCOMES}
    name = text.strip().upper()
    if name not in by_spelling:
        raise InputError(f"{quoted(text)} is not an outcome", suggest(name, by_spelling))
    return by_spelling[name]
