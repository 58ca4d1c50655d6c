"""The cases. Each is a function that drives a `Session`, and has a recording of its name in each release."""

from . import formats, interfaces, outputs, services, states

CASES = {
    "commands": interfaces.commands,
    "python-api": interfaces.python_api,
    "pytest-fixtures": interfaces.pytest_fixtures,
    "json-of-programs": outputs.programs,
    "json-of-meters": outputs.meters,
    "json-of-fleets": outputs.fleet,
    "json-of-power-line": outputs.power_line,
    "json-of-selftest": outputs.selftest,
    "file-formats": formats.offline_files,
    "fleet-file": formats.fleet_file,
    "campaigns": states.resume_campaigns,
    "metering": states.resume_metering,
    "g3": states.resume_g3,
    "mdms": services.resume_mdms,
    "shards": services.resume_shards,
}

# These run only while a release is recorded. Each saves the state from which the case of its name goes on.
STATE_MAKERS = {
    "campaigns": states.make_campaigns,
    "metering": states.make_metering,
    "g3": states.make_g3,
    "mdms": services.make_mdms,
    "shards": services.make_shards,
}
