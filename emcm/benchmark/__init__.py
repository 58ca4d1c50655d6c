"""The published figures. Each is measured on `fleetctl` processes, as a user would start them."""
