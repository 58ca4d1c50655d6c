import asyncio
import signal

import pytest

from emcm.cli.interrupts import Interrupted, run_interruptibly

STOP_SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]


def unexpected_signal(number, frame):
    raise AssertionError(f"signal {number} was not handled")


@pytest.fixture(autouse=True)
def known_handlers():
    """The test run may have inherited a signal as ignored."""
    inherited = {number: signal.signal(number, unexpected_signal) for number in STOP_SIGNALS}
    yield
    for number, handler in inherited.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("number", STOP_SIGNALS)
def test_a_signal_cancels_the_work_and_a_second_does_not_cut_its_cleanup(number):
    steps = []

    async def work():
        try:
            signal.raise_signal(number)
            await asyncio.Event().wait()
        finally:
            signal.raise_signal(number)
            await asyncio.sleep(0.01)
            steps.append("cleaned up")

    with pytest.raises(Interrupted, match=number.name) as caught:
        run_interruptibly(work())
    assert (caught.value.exit_status, steps) == (128 + number, ["cleaned up"])
    assert signal.getsignal(number) is unexpected_signal


def test_work_that_catches_the_cancellation_gives_its_value():
    async def work():
        signal.raise_signal(signal.SIGTERM)
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            return "so far"

    assert run_interruptibly(work()) == "so far"


def test_an_ignored_signal_stays_ignored():
    async def work():
        signal.raise_signal(signal.SIGHUP)
        await asyncio.sleep(0.01)
        return "finished"

    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    assert run_interruptibly(work()) == "finished"
