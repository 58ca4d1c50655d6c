"""Repeated warnings are limited, and what is left out is counted."""

import asyncio
import logging
import subprocess
import sys

import pytest

from emcm.kernel import log
from emcm.kernel.clock import SECOND, Clock
from emcm.kernel.log import MOST_REPEATS, limit_repeats, make_logger


@pytest.fixture
def wall_us(monkeypatch):
    now_us = [0]
    monkeypatch.setattr(log, "monotonic_us", lambda: now_us[0])
    return now_us


def test_a_flood_of_one_warning_is_counted_and_hides_no_other(capsys, wall_us):
    logger = make_logger(Clock())
    for number in range(1000):
        logger.bind(endpoint=number).warning("flood")
    logger.warning("another")
    wall_us[0] += 61 * SECOND
    logger.warning("flood")
    *first, another, left_out, again = capsys.readouterr().err.splitlines()
    assert len(first) == MOST_REPEATS
    assert another.endswith("event=another")
    assert left_out.endswith('event="repeated log lines were left out" line=flood count=990')
    assert again.endswith("event=flood")


async def test_the_count_is_printed_when_the_period_ends(capsys, monkeypatch, wall_us):
    monkeypatch.setattr(log, "REPEAT_PERIOD_S", 0.01)
    logger = make_logger(Clock())
    for _ in range(15):
        logger.warning("flood")
    await asyncio.sleep(0.05)
    assert capsys.readouterr().err.endswith("count=5\n")


def test_the_count_is_printed_when_the_process_ends():
    program = (
        "import logging; from emcm.kernel import clock, log; log.make_logger(clock.Clock())\n"
        "for n in range(50): logging.getLogger('asyncio').error(f'socket {n} failed')"
    )
    *first, last = subprocess.run([sys.executable, "-c", program], capture_output=True).stderr.splitlines()
    assert len(first) == MOST_REPEATS
    assert last.startswith(b"40 repeated log lines were left out (asyncio")


def test_one_kind_of_exception_does_not_hide_another(caplog, wall_us):
    logger = limit_repeats(logging.getLogger("a library"))
    for error in [*[OSError()] * 30, KeyError()]:
        logger.error("it failed", exc_info=error)
    assert [record.exc_info[0] for record in caplog.records] == [*[OSError] * MOST_REPEATS, KeyError]
    wall_us[0] += 61 * SECOND
    logger.error("later")
    assert caplog.messages[-2].startswith("20 repeated")


def test_listeners_debug_logs_and_info_lines_lose_nothing(capsys):
    heard = []
    listened, debug = make_logger(Clock(), listener=heard.append), make_logger(Clock(), "debug")
    info = make_logger(Clock(), "info")
    for _ in range(50):
        listened.warning("flood")
        debug.warning("flood")
        info.info("a decision")
    assert len(heard) == 50
    assert len(capsys.readouterr().err.splitlines()) == 100


@pytest.mark.parametrize(("level", "count"), [("debug", 4), ("info", 3), ("warning", 2), ("error", 1)])
def test_a_line_is_printed_from_its_level_up_with_the_bound_values(capsys, level, count):
    logger = make_logger(Clock(), level).bind(endpoint=1, step=1)
    for log_line in (logger.debug, logger.info, logger.warning, logger.error):
        log_line("a line", step=2, retried=False)
    assert capsys.readouterr().err.splitlines() == [
        f'time=1970-01-01T00:00:00Z level={each} event="a line" endpoint=0x00000001 step=2 retried=false'
        for each in ("debug", "info", "warning", "error")[-count:]
    ]
