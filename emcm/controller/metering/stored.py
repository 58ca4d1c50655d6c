"""The controller's tables for metering.

Readings from ANSI meters are stored raw, one row for each read or interval, and are scaled when they are
read. Those that arrive scaled, as G3's do, take a row for each value.

Readings are keyed by day first, so that new rows land together and old ones leave cheaply.
"""

from emcm.kernel.store import Schema, Table

SCHEMA = Schema(
    "metering",
    [
        """
        CREATE TABLE meter_records (endpoint INTEGER PRIMARY KEY, content BLOB NOT NULL);
        CREATE TABLE meter_configs (hash BLOB PRIMARY KEY, content BLOB NOT NULL);
        CREATE TABLE data_orders (id INTEGER PRIMARY KEY, config BLOB NOT NULL, content BLOB NOT NULL);
        CREATE TABLE raw_readings (
            day INTEGER, endpoint INTEGER, time_s INTEGER, series INTEGER, order_id INTEGER NOT NULL,
            content BLOB NOT NULL, PRIMARY KEY (day, endpoint, time_s, series)) WITHOUT ROWID;
        CREATE TABLE scaled_readings (
            day INTEGER, endpoint INTEGER, time_us INTEGER, kind TEXT, quantity TEXT, tier INTEGER,
            meter_serial TEXT NOT NULL, value TEXT NOT NULL, unit TEXT NOT NULL, quality TEXT NOT NULL,
            duration_s INTEGER, source TEXT NOT NULL,
            PRIMARY KEY (day, endpoint, time_us, kind, quantity, tier)) WITHOUT ROWID;
        CREATE TABLE events (
            received_us INTEGER, endpoint INTEGER, number INTEGER, time_us INTEGER NOT NULL,
            name TEXT NOT NULL, state TEXT, detail TEXT NOT NULL,
            PRIMARY KEY (received_us, endpoint, number)) WITHOUT ROWID;
        CREATE TABLE conditions (
            endpoint INTEGER, name TEXT, since_us INTEGER NOT NULL, PRIMARY KEY (endpoint, name)
        ) WITHOUT ROWID;
        CREATE TABLE firmware_images (number INTEGER PRIMARY KEY, message BLOB NOT NULL);
        CREATE TABLE firmware_members (endpoint INTEGER PRIMARY KEY, number INTEGER NOT NULL)
        """
    ],
)
METERS = Table("meter_records", "endpoint", "content")
CONFIGS = Table("meter_configs", "hash", "content")
ORDERS = Table("data_orders", "id", "config content")
RAW = Table("raw_readings", "day endpoint time_s series", "order_id content")
SCALED = Table(
    "scaled_readings",
    "day endpoint time_us kind quantity tier",
    "meter_serial value unit quality duration_s source",
)
EVENTS = Table("events", "received_us endpoint number", "time_us name state detail")
CONDITIONS = Table("conditions", "endpoint name", "since_us")
IMAGES = Table("firmware_images", "number", "message")
IMAGE_MEMBERS = Table("firmware_members", "endpoint", "number")

DAY_S = 86_400
# The `tier` of a total, as a key can't be null.
TOTAL = -1

# A raw row's `series` says what its content is.
# Series 0 to 3 are the load profile sets, and each row holds an Interval.
DERIVED = 4  # an Interval, between two fast billing reads; `back` is its length in seconds
POWER_QUALITY = 5  # a PowerQualityReport
REGISTERS = 6  # a BillingReport; its kind is added to this
DISTURBANCE = 16  # a PowerQualityReport, of the values in an event
