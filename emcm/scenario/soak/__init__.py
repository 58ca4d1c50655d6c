"""Soak tests: a seed draws a scenario, and a scenario that fails is shrunk and kept."""
