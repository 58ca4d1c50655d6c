"""Mutation testing: small deliberate bugs, each of which a test has to catch."""
