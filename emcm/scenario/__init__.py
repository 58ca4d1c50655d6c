"""Scripted and random tests of a whole fleet, in virtual time.

A scenario file has a fleet and a list of steps. `file` reads one, and `play` runs it: its `steps` send
programs, inject faults and state expectations, while the `checkers` hold the fleet to its invariants. `soak`
draws scenarios from seeds. `simulation` runs a fleet's everyday work, with a scenario or without, and
`fast` spares it most polls.
`rollouts` drives and checks the audits and rollouts of a scenario that has any.
"""
