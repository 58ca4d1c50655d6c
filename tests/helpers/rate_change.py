"""A rate change on a mixed fleet, and its meters' real tables, found without the help of `emcm.rollout`."""

import os
import sqlite3
import time
from contextlib import closing
from functools import cache

from emcm.controller.waves import too_many_failed
from emcm.fleet.file import parse_fleet_config
from emcm.fleet.named_fields import new_meters
from emcm.protocols.c1219.calendar import encode_calendar
from tests.helpers.calendars import calendar_of, with_fields

# No shipped calendar has tier 3, and all of them count the night in tier 0.
RATE = """fields: {ST6.TARIFF_ID: TOU27}
calendar:
  days:
    work: {"00:00": 1, "12:00": 3}
    rest: {"00:00": 0}
  seasons:
    - {from: Oct 1, weekdays: work, saturdays: rest, sundays: rest, holidays: rest}
    - {from: Jun 1, weekdays: rest, saturdays: rest, sundays: rest, holidays: rest}
  holidays: [Jan 1, fourth Thursday of November]
"""
# The status, the registers' copies and the logs. A meter changes these by itself.
_RECORDS = {3, 24, 25, 26, 74, 76}


def custom_meter(profile, number, keys=""):
    """The `meter` of a fleet file, with a calendar, a tariff and a customer that depend on `number`."""
    utility = f"ST6: {{fields: {{TARIFF_ID: OLD{number}, CUSTOMER_ID: C{number}}}}}"
    calendar = f'ST54: {{fields: {{"TIER_SWITCHES[7].SWITCH_MIN": {number + 1}}}}}'
    return f"{{profile: {profile}, tables: {{{utility}, {calendar}}}, {keys}}}"


def fleet_text(settings, entries):
    """A fleet file with these top-level lines, and an entry for each count and meter."""
    lines = [f"  - {{count: {count}, meter: {meter}}}" for count, meter in entries]
    return "\n".join([settings, "endpoints:", *lines])


def rows(state, sql, *values):
    with closing(sqlite3.connect(f"file:{state / 'fleet.db'}?mode=ro", uri=True)) as database:
        return database.execute(sql, values).fetchall()


class RealTables:
    """What the emulated meters of a fleet file hold. Each method gives their tables by address and number."""

    def __init__(self, text):
        self.config = parse_fleet_config(text)
        new_meter = new_meters(self.config)
        addresses = [address for spec in self.config.specs for address in spec.addresses]
        self.profiles = {address: new_meter(address).profile for address in addresses}

    def old(self):
        """As they are made."""
        return {address: _configuration(profile) for address, profile in self.profiles.items()}

    def new(self):
        """As they should be with `RATE`."""
        return {address: _with_rate(profile) for address, profile in self.profiles.items()}

    def stored(self, *states):
        """As they are in these states, where the emulator keeps each table that was changed."""
        meters = {address: dict(tables) for address, tables in self.old().items()}
        for state in states:
            for address, table, content in rows(state, "SELECT serial, number, content FROM meter_tables"):
                if table in meters[address]:
                    meters[address][table] = content.ljust(len(meters[address][table]), b"\0")
        return meters


class SignalAfterWaves:
    """Takes the place of `too_many_failed`, which is asked after each wave, to signal the process there.

    In virtual time a small rollout is over before another process could catch it.
    """

    def __init__(self, waves, number):
        self._waves_left = waves
        self._number = number

    def __call__(self, *args):
        self._waves_left -= 1
        if self._waves_left == 0:
            os.kill(os.getpid(), self._number)
            time.sleep(0.3)  # until the command's next look for a Ctrl-C is due
        return too_many_failed(*args)


def differing(found, expected):
    """The addresses and tables in which two results of `RealTables` differ."""
    assert found.keys() == expected.keys()
    return [
        (address, table)
        for address, tables in expected.items()
        for table, content in tables.items()
        if found[address][table] != content
    ]


def counts(report):
    """A report's verdicts, less those that no meter has."""
    return {verdict: count for verdict, count in report["meters"].items() if count}


@cache
def _configuration(profile):
    left_out = {*_RECORDS, profile.quality_log}
    return {table: content for table, content in profile.tables.items() if table not in left_out}


@cache
def _with_rate(profile):
    layouts = with_fields(profile.layouts, {"ST6.TARIFF_ID": "TOU27"})
    return _configuration(profile) | {6: layouts.tables[6], 54: encode_calendar(calendar_of(RATE), layouts)}
