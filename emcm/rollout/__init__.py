"""Audits and rollouts."""
