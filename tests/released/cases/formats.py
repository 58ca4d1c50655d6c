"""A sample of each file format is still taken, and still means the same."""

import subprocess

from .services import absent_receiver
from .states import note_readings, note_tables

PROGRAMS = ("program.yaml", "program.xml", "program.txtpb", "program.bin", "by-name.yaml")


def offline_files(session):
    session.copy_samples("formats")
    for name in PROGRAMS:
        session.run(f"program build {name} -o built.bin --header")
        session.note(name, "values", (session.folder / "built.bin").read_bytes().hex())
    session.note_json("program show response.bin")
    session.note_json("mdms mapping mapping.yaml")
    session.run("mdms mapping whole-mapping.yaml")
    session.run("scenario run scenario.yaml --jobs 1")
    session.run("run init/program.yaml -f init/fleet.yaml --to 0x00010000")


def fleet_file(session):
    """Use every key of a fleet file and of a profile, and import each kind of file into that fleet."""
    session.copy_samples("formats")
    session.environment |= {"PASSWORD": "secret", "PSK": "0f" * 16}
    session.variables["RECEIVER"] = absent_receiver(session)
    session.fill_in("fleet.yaml")
    _make_certificate(session)
    session.run("simulate --for 35m")
    note_readings(session, "--to custom")
    note_tables(session, "read-custom.yaml --to custom")
    with session.live_fleet():
        for command in (
            "inventory import inventory.csv",
            "group import canary group.csv",
            "config import billing order.yaml",
        ):
            session.run(command)
        session.run("clock advance 1m")
        session.note_json("config show --to custom")
        for command in ("inventory list", "group export canary", "config export billing"):
            session.note_json(command)
    session.note_json("alarms --show-codes --codes alarm-codes.csv")

    serve = "meter serve --profile i210 --listen 127.0.0.1:0 --password-env PASSWORD --password-pad space"
    session.variables["PORT"] = session.serve(serve, "meter.out")
    session.fill_in("real-meter.yaml")
    (session.folder / "password.txt").write_text("secret\n")
    session.note_json("run label.yaml -f real-meter.yaml")


def _make_certificate(session):
    command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=test"
    files = "-keyout", "key.pem", "-out", "cert.pem"
    subprocess.run([*command.split(), *files], cwd=session.folder, check=True, capture_output=True)
