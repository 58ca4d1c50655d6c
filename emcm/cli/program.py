"""`fleetctl program`."""

from emcm.cli.options import group

app = group("Check, convert and decode programs.")
