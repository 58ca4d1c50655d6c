"""`fleetctl`: parse, call, print."""
