"""Scenarios, soak, checkers, rehearsal and conformance."""
