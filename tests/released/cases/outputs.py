"""The JSON keys and the exit status of every command, and the columns of every CSV."""

PORT = "--port $PORT"
# Requests take seconds of fleet time. Their timeouts are in fleet time too, so a slow machine does no harm.
FAST = "--speed 20"


def programs(session):
    session.copy_samples("outputs")
    session.note_keys("init fresh")
    session.note_keys("program check update.yaml suspect.yaml")
    session.note_keys("program check missing.yaml", status=2)
    session.note_keys("program build update.yaml -o update.bin --header --corr-id 7 --retries 1")
    session.note_keys("program show update.bin")
    session.note_keys("program rehearse update.yaml --profile kv2c --cut-power", status=1)
    session.note(
        "program schema yaml --json", "items", list(session.ask("program schema yaml")["properties"])
    )
    session.note_keys("program schema xml")
    session.note_keys("scenario list")
    session.note_keys("scenario run passing.yaml failing.yaml --jobs 1", status=1)
    session.note_keys("replay failing.yaml", status=1)
    session.note_keys("soak --seeds 1..3 --jobs 1 -f one-meter.yaml --program label.yaml")
    session.note_keys("bench --list")
    session.note_keys("mdms mapping")
    session.note_keys("status", status=3)


def selftest(session):
    session.note_keys("selftest --jobs 1")


def meters(session):
    session.copy_samples("outputs")
    served = session.note_first_line("meter serve --profile kv2c --listen 127.0.0.1:0 --json")
    session.variables["PORT"] = served["address"]
    for command in (
        "info",
        "read ST1",
        "read ST1.ED_MODEL",
        "read ST1 --offset 12 --length 4",
        "values",
        "clone -o clone.yaml",
        "write ST5.IDENTIFICATION=Feeder --allow-writes",
        "write MT67 --offset 154 --hex 0102 --allow-writes",
        "call SP9 DEMAND_RESET_FLAG=1 --allow-writes",
        "run update.yaml --dry-run",
        "run update.yaml --allow-writes --backup undo.yaml",
        "conform --only ack,light_levels",
    ):
        session.note_keys(f"meter {command} {PORT}")
    session.note_keys(f"meter diff clone.yaml {PORT}", status=1)
    session.note_keys(f"meter read MT999 {PORT}", status=1)
    session.note_keys(f"meter write ST5.IDENTIFICATION=No {PORT}", status=2)


def fleet(session):
    session.copy_samples("outputs")
    session.note_keys("run update.yaml --state .emcm --responses responses.jsonl", status=1)
    session.note_types("--responses", session.read_json_lines("responses.jsonl"))
    session.note_keys("simulate --for 1h --scenario outage.yaml")
    _queries(session)
    with session.live_fleet(FAST) as status:
        session.note_types("up --detach --json", status)
        session.note_keys("status")
        session.note_keys("clock advance 1m")
        _requests(session)
        _groups_and_orders(session)
        _campaigns(session)
        session.note_keys("inventory import inventory.csv")
        session.note_keys("down")


def _queries(session):
    for command in ("readings export", "events", "alarms", "alarms --history"):
        session.note_keys(command)
        session.note_columns(f"{command} --format csv")
    session.note_columns("readings export --raw")
    session.note_columns("alarms --show-codes --format csv")
    session.note_columns("inventory export")
    session.note_columns("group export shops")
    for command in ("top", "report -o report.html", "inventory export", "inventory list"):
        session.note_keys(command)


def _requests(session):
    # The first call starts the trace.
    session.run("endpoint trace 0x00010000")
    for command in (
        "ping",
        "read billing",
        "read load-profile --since 30m",
        "read power-quality --phasors --diagnostics",
        "read table ST1",
        "read info",
        "write ST5 4142 --offset 0",
        "demand-reset --return-demands",
        "season 1 --start 1d",
        "flags read",
        "flags clear",
        "firmware send label.yaml --version 2.0 --activate 30d",
        "firmware status",
        "config get",
        "config set clock_tolerance 90s",
    ):
        session.note_keys(f"{command} --to shops")
    for command in ("relay disconnect", "relay state", "relay arm", "relay press", "relay connect"):
        session.note_keys(f"{command} --to offices")
    session.note_keys("price-signal on --to offices")
    session.note_keys("relay disconnect --to shops", status=2)
    session.run("fault reset --to homes")
    session.run("clock advance 5m")
    session.note_keys("read crash --to homes")
    session.note_keys("endpoint trace 0x00010000")


def _groups_and_orders(session):
    for command in (
        "group import canary group.csv --parent shops",
        "group export canary",
        "group list",
        "group remove canary",
        "config show",
        "config import hourly order.yaml",
        "config export hourly",
        "config assign hourly --to shops",
        "config list",
        "config remove hourly",
        "config apply order.yaml --to shops",
        "config reset --to shops",
        "config marry --to shops",
    ):
        session.note_keys(command)


def _campaigns(session):
    session.note_keys("campaign retry 1")
    session.note_keys("campaign wait 2", status=1)
    session.note_keys("campaign start update.yaml --waves 30%,100% --halt-on 0%")
    session.run("campaign wait 3", status=1)
    session.note_keys("campaign status 3")
    session.note_keys("campaign resume 3")
    session.run("campaign wait 3", status=1)
    session.note_keys("campaign results 3")
    session.note_columns("campaign results 3")
    session.note_keys("endpoint show 0x00010001")
    session.note_keys("endpoint download 0x00010001 response")
    session.note_keys("endpoint download 0x00010001 request --decode")
    kinds = session.ask("fault list")
    session.note_types("fault list --json", kinds)
    session.note("kinds of fault", "items", [each["fault"] for each in kinds])
    session.note_keys("fault jam --to homes --for 30d")
    session.run("campaign start next-year.yaml")
    session.run("clock advance 1m")
    session.note_keys("endpoint list")
    session.note_keys("campaign flush 4 --to homes")
    session.note_keys("campaign abort 4")
    session.run("clock advance 1m")
    session.note_keys("endpoint upload 0x00010001 next-year.yaml")
    session.note_keys("campaign list")
    session.note_keys("fault heal")


def power_line(session):
    session.note_keys("g3 run --nodes 3 --hops 2 --state .emcm")
    session.note_keys("g3 status")
    session.note_keys("g3 topology")
    session.note_first_line("g3 modem --pty --log-level error --json")
    served = session.note_first_line("dlms serve --listen 127.0.0.1:0 --json")
    session.variables["ADDRESS"] = served["address"]
    session.note_keys("dlms read $ADDRESS 1.0.1.8.0.255 0.0.1.0.0.255")
    session.note_keys("dlms read $ADDRESS 1.0.99.1.0.255 --entries 1..2")
    session.note_keys("dlms read $ADDRESS 1.0.1.8.0.255 --attribute 9", status=1)
    session.note_keys("dlms read $ADDRESS --list")
