"""G3 endpoints in a fleet: their keys in the fleet file, their network, and their faults."""
