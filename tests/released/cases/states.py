"""States that a release left in the middle of its work, and what happens when they go on."""

from collections import defaultdict

from .comparing import APPROXIMATE

ANY_TIME = "values at any time"


def make_campaigns(session):
    session.copy_samples("campaigns")
    session.run("simulate --for 10m --scenario before.yaml")
    session.save("campaigns")
    # At this speed nothing moves while we look.
    with session.live_fleet("--speed 0.001"):
        stages = {(each["group"], each["state"]) for each in session.ask("endpoint list")}
    assert stages >= {
        ("downloading", "receiving"),
        ("uploading", "responding"),
        ("scheduled", "waiting"),
        ("retrying", "retrying"),
        ("attempting", "retrying"),
    }


def resume_campaigns(session):
    session.copy_samples("campaigns")
    session.restore("campaigns")
    session.note_json("campaign list")
    session.note_json("campaign status 4")
    with session.live_fleet():
        session.run("clock advance 2h")
        session.note_json("campaign wait 5", status=1)
        session.run("campaign resume 5")
        session.run("clock advance 10m")
    for campaign in (1, 2, 3, 4, 6, 7):
        session.note_json(f"campaign results {campaign}")
    session.note_json("campaign results 5", rule=ANY_TIME)
    session.note("the campaigns at the end", "values", session.ask("campaign list"))
    note_tables(session, "read-tables.yaml")


def make_metering(session):
    session.copy_samples("metering")
    session.run("simulate --for 67m --scenario before.yaml")
    session.save("metering")


def resume_metering(session):
    session.copy_samples("metering")
    session.restore("metering")
    session.note_json("alarms")
    session.run("simulate --for 90m --scenario after.yaml")
    note_readings(session)
    session.note_json("events", rule="items")
    note_tables(session, "read-tables.yaml")


def make_g3(session):
    session.copy_samples("g3")
    session.run("simulate --for 150m --scenario before.yaml")
    session.save("g3")


def resume_g3(session):
    session.copy_samples("g3")
    session.restore("g3")
    session.note_json("g3 topology")
    session.run("simulate --for 3h")
    note_readings(session, "--since 8h")
    session.note("readings in all", "values", len(session.ask("readings export")))
    nodes = session.ask("g3 status")["endpoints"]
    addresses = {each["endpoint"]: [each["joined"], each["short_address"]] for each in nodes}
    session.note("joined, and short address", "values", addresses)


def note_readings(session, flags=""):
    """Note every reading, in a series for each meter and quantity."""
    series = defaultdict(list)
    for reading in session.ask(f"readings export {flags}"):
        keys = ("endpoint", "meter_serial", "source", "kind", "quantity", "tier", "unit")
        name = " ".join(str(reading[key]) for key in keys if key in reading)
        noted = {key: reading[key] for key in ("time", "quality", "seconds", "peak_time") if key in reading}
        if "load_profile" in reading["source"]:
            noted["value"] = reading["value"]
        else:
            noted[APPROXIMATE] = float(reading["value"])
        series[name].append(noted)
    session.note("readings", "values", series)


def note_tables(session, program):
    """Read the meters' tables with a new campaign on the stopped fleet."""
    session.run(f"run {program} --state .emcm --responses tables.jsonl")
    session.note("tables", "values", tables_in(session.read_json_lines("tables.jsonl")))


def tables_in(responses):
    return {
        each["endpoint"]: [read["tableData"] for read in each["response"]["results"]] for each in responses
    }
