"""Telling the answer to a request from everything else that arrives.

A GET carries an invoke id, which its answer repeats. An id has only four bits, so it comes round again, and
two rules keep an old answer from passing for a new one:

- An id is not used again while its answer is outstanding. So a late answer matches no request.
- UDP may deliver a message twice, however late. A message with the same bytes as an earlier one may be such
  a copy, or a true answer that happens to be the same. So the request is made again with another id, until
  a new message comes, or until just one answer has come to every attempt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from emcm.protocols.dlms.get import BLOCK, GET_RESPONSE
from emcm.protocols.dlms.reader import DlmsError

_INVOKE_IDS = 16


@dataclass(slots=True)
class PendingGet:
    """One attempt at a GET: a request with one invoke id, through all of its blocks."""

    invoke: int
    # The attempts at the same request whose answers this one is made to confirm.
    earlier: Sequence["PendingGet"] = ()
    # Its answer may still come, so its id is not free.
    is_outstanding: bool = False
    # It took an answer that may be a copy of an old one, so the request must be made again.
    needs_confirming: bool = False
    # For each block that it has asked for: the hashes of the answers that may be the true one.
    candidates: dict[int, set[int]] = field(default_factory=dict)
    # The blocks for which a new message has come, which leaves no doubt.
    certain: set[int] = field(default_factory=set)

    def ask_for(self, block_number: int) -> None:
        """Record that a block is being asked for. The first request asks for block 1."""
        self.is_outstanding = True
        self.candidates[block_number] = set()

    def record(self, response: bytes, is_new: bool) -> None:
        """Take in a response that has this attempt's id."""
        number = _block_number(response)
        if is_new:
            self.is_outstanding = False
        if number not in self.candidates or number in self.certain:
            return
        if is_new:
            self.certain.add(number)
            self.candidates[number].clear()
        self.candidates[number].add(_hash_without_id(response))

    def is_confirmed(self, response: bytes) -> bool:
        """Whether this is the only answer that has come to each of the earlier attempts."""
        number = _block_number(response)
        earlier_answers = [each.candidates[number] for each in self.earlier if number in each.candidates]
        return bool(earlier_answers) and set.intersection(*earlier_answers) == {_hash_without_id(response)}

    def accept(self, response: bytes) -> None:
        """Take `response` for the true answer. An earlier attempt that has had it awaits nothing more."""
        self.is_outstanding = False
        for each in self.earlier:
            if _hash_without_id(response) in each.candidates.get(_block_number(response), ()):
                each.is_outstanding = False


class ResponseMatcher:
    """One client's memory of its requests, and of the messages that have come."""

    def __init__(self, *, over_udp: bool, requests_before: int = 0) -> None:
        self._over_udp = over_udp
        self._invoke = requests_before % _INVOKE_IDS
        self._attempts: dict[int, PendingGet] = {}  # the latest with each id
        self._seen: set[int] = set()  # the hash of every message so far

    def new_attempt(self, earlier: Sequence[PendingGet]) -> PendingGet:
        """Take the next invoke id that is free. Raises DlmsError if there is none."""
        for _ in range(_INVOKE_IDS):
            self._invoke = (self._invoke + 1) % _INVOKE_IDS
            previous = self._attempts.get(self._invoke)
            if previous is None or not previous.is_outstanding:
                attempt = PendingGet(self._invoke, earlier)
                self._attempts[self._invoke] = attempt
                return attempt
        raise DlmsError(f"the meter has left {_INVOKE_IDS} requests unanswered", "give a longer --timeout")

    def record(self, apdu: bytes) -> bool:
        """Remember a message from the server. Returns whether it is new."""
        is_new = hash(apdu) not in self._seen
        self._seen.add(hash(apdu))
        attempt = self._attempt_of(apdu)
        if attempt is not None:
            attempt.record(apdu, is_new)
        return is_new

    def answers_get(self, attempt: PendingGet, block_number: int, apdu: bytes, is_new: bool) -> bool:
        """Decide whether `apdu` is the answer to `attempt`, which awaits that block or a whole answer.

        If the answer is taken though it may be a copy, this sets the attempt's `needs_confirming`.
        """
        if self._attempt_of(apdu) is not attempt:
            return False
        if not is_new and _block_number(apdu) != block_number:
            return False
        if is_new or not self._over_udp or attempt.is_confirmed(apdu):
            attempt.accept(apdu)
            return True
        if any(block_number in each.certain for each in attempt.earlier):
            # An earlier attempt has had the true answer, and this one was not confirmed by it.
            return False
        attempt.needs_confirming = True
        return True

    def is_exception_for(self, attempt: PendingGet | None, is_new: bool) -> bool:
        """Decide whether an exception, which has no invoke id, can only be about the latest request.

        If so, `attempt` is no longer outstanding. It is None when the latest request is not a GET.
        """
        if self._over_udp and not is_new:
            return False
        if any(each.is_outstanding for each in self._attempts.values() if each is not attempt):
            return False
        if attempt is not None:
            attempt.is_outstanding = False
        return True

    def _attempt_of(self, apdu: bytes) -> PendingGet | None:
        """Return the attempt whose invoke id a GET response has, or None for any other message."""
        if len(apdu) < 3 or apdu[0] != GET_RESPONSE:
            return None
        return self._attempts.get(apdu[2] % _INVOKE_IDS)


def _block_number(response: bytes) -> int:
    """Return the number of the block that a GET response holds. A whole answer counts as block 1."""
    return int.from_bytes(response[4:8]) if response[1] == BLOCK else 1


def _hash_without_id(response: bytes) -> int:
    return hash(response[:2] + response[3:])
