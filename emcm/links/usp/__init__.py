"""USP in motion: timers, storage and the radio around `protocols.usp`."""
