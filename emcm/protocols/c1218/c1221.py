"""The services that C12.21 adds: timing setup and authentication."""

from emcm.kernel.clock import SECOND
from emcm.protocols.c1218.packet import LinkTiming
from emcm.protocols.c1218.services import AUTHENTICATE, OK, TIMING_SETUP, MalformedError

# DES has keys and blocks of this size.
KEY_SIZE = 8
TIMING_SIZE = 5
AUTHENTICATE_SIZE = 3 + KEY_SIZE
_MOST_SENDS_ON_SILENCE = 3


def make_timing(traffic_s: int, character_s: int, ack_s: int, retries: int) -> LinkTiming:
    """Make a link's timing from the four fields of a timing setup."""
    sends = retries + 1
    sends_on_silence = min(sends, _MOST_SENDS_ON_SILENCE)
    return LinkTiming(character_s * SECOND, ack_s * SECOND, traffic_s * SECOND, sends, sends_on_silence)


def timing_setup(timing: LinkTiming) -> bytes:
    timers_us = (timing.traffic_us, timing.character_us, timing.ack_us)
    return bytes((TIMING_SETUP, *(timer_us // SECOND for timer_us in timers_us), timing.sends_on_nak - 1))


def timing_reply(timing: LinkTiming) -> bytes:
    return OK + timing_setup(timing)[1:]


def parse_timing(message: bytes) -> LinkTiming:
    """Parse a timing setup's request or reply. Raises MalformedError."""
    if len(message) != TIMING_SIZE:
        raise MalformedError("it has the wrong length for a timing setup")
    if not all(message[1:4]):
        raise MalformedError("it has a timer of zero")
    return make_timing(*message[1:])


def authenticate(key_id: int, key: bytes, ticket: bytes) -> bytes:
    """Build the request in which a client proves that it holds the key, by encrypting the ticket."""
    return bytes((AUTHENTICATE, 1 + KEY_SIZE, key_id)) + _encrypt(key, ticket)


def authenticate_reply(key: bytes, request: bytes) -> bytes:
    """Build the meter's proof that it holds the key too: what the client sent, encrypted again."""
    return OK + request[1:3] + _encrypt(key, request[3:])


def _encrypt(key: bytes, block: bytes) -> bytes:
    from Cryptodome.Cipher import DES

    return DES.new(key, DES.MODE_ECB).encrypt(block)
