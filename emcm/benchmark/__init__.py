"""The published figures, which `fleetctl bench` measures on `fleetctl` processes as a user would start them.

A `Figure` is one row of docs/reference/scale.md. Each module lists its own in `FIGURES`, and measures them
with the `BenchmarkHarness`. CPU is given in floors, which `floor` defines, so that it holds on any machine.
"""
