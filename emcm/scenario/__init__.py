"""Scenario files: a fleet, steps and expectations, run in virtual time under the checkers."""
