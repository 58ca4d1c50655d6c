"""What a soak does. Each module lists functions in `WORKLOADS`, each behind the name that seeds its dice.

A workload takes its own dice, the draft with its fleet, and the brief. It yields steps, each behind its time.
"""
