"""Conformance tests for a meter on any line."""
