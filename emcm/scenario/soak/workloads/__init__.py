"""What a soak does to its fleet.

A workload is a function of a `RandomSource`, the draft with its fleet, and the `SoakOptions`. It yields pairs
of a time and a step. Each module lists its workloads in `WORKLOADS`, each with the name that seeds its
chance.
"""
