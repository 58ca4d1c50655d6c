"""The tables of the MDMS interfaces."""

from emcm.kernel.store import Schema, Table

SCHEMA = Schema(
    "mdms",
    [
        """
        CREATE TABLE mdms_outbox (
            dialect TEXT, number INTEGER, endpoint INTEGER NOT NULL, queued_us INTEGER NOT NULL,
            action TEXT NOT NULL, envelope BLOB NOT NULL, PRIMARY KEY (dialect, number));
        CREATE TABLE mdms_promises (
            request INTEGER, endpoint INTEGER, stage TEXT NOT NULL, errand TEXT NOT NULL,
            PRIMARY KEY (request, endpoint)) WITHOUT ROWID
        """
    ],
)
# `envelope` is compressed with zlib.
OUTBOX = Table("mdms_outbox", "dialect number", "endpoint queued_us action envelope")
# Requests that were acknowledged, and whose result is owed. `errand` is JSON.
PROMISES = Table("mdms_promises", "request endpoint", "stage errand")
