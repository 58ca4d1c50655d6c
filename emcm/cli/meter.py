"""`fleetctl meter`: the group, whose commands are in the `meter_` modules."""

from emcm.cli import (
    meter_calendar,
    meter_clone,
    meter_conform,
    meter_read,
    meter_record,
    meter_run,
    meter_serve,
    meter_write,
)
from emcm.cli.options import group

app = group("Work with one meter on a port, or emulate one.")
app.command()(meter_read.info)
app.command()(meter_read.read)
app.command()(meter_read.values)
app.command()(meter_calendar.calendar)
app.command()(meter_write.write)
app.command()(meter_write.call)
app.command()(meter_run.run)
app.command()(meter_clone.clone)
app.command()(meter_clone.diff)
app.command()(meter_record.record)
app.command()(meter_serve.serve)
app.command()(meter_conform.conform)
