"""Soak tests: a seed draws a scenario, and a scenario that fails is shrunk and kept.

- `drawing` makes a `ScenarioDraft` (`draft`) from a fleet and the `workloads`. `g3` and `mixed_fleet` draw
  the fleets of G3 seeds and of rollouts.
- `running` plays it, and on a failure has `shrinking` cut it down before it saves a replay file.
  `draft_yaml` gives a draft's tree for playing, and its text for that file.
- `own_inputs` reads a user's fleet and programs, and `own_verdict` judges those programs.
"""
