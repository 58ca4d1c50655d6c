"""The SQL tables of the MDMS interfaces. Users' databases have these names, so they never change."""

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
        """,
        """
        CREATE TABLE mdms_holds (
            dialect TEXT, number INTEGER, cause TEXT NOT NULL, PRIMARY KEY (dialect, number)) WITHOUT ROWID
        """,
    ],
)
# Messages that the MDMS has not accepted yet. `envelope` is compressed with zlib.
OUTBOX = Table("mdms_outbox", "dialect number", "endpoint queued_us action envelope")
# For each of those that has been posted, why it was not accepted.
HOLDS = Table("mdms_holds", "dialect number", "cause")
# For each request that was acknowledged, the endpoints whose result is still owed. `request` is the
# controller's id for it, and the column `errand` holds an `MdmsRequest` as JSON.
PENDING_RESULTS = Table("mdms_promises", "request endpoint", "stage errand")
