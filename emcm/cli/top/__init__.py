"""`fleetctl top`."""
