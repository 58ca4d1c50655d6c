"""What people look at. Each view reads a running or a stopped fleet. Only `top/steering.py` changes anything.

| View                       | Where               |
| -------------------------- | ------------------- |
| `fleetctl top`             | `top/`              |
| `fleetctl report`, in HTML | `page/`             |
| `fleetctl readings`        | `reading_export.py` |

`text.py` formats counts and times for them, and `rollout_text.py` has audits and rollouts as the commands
print them. `rollout_summary.py` works out what `top` and the report show of a rollout, and `meter_lines.py`
what they show of one meter. The figures come from `emcm.rollout` and from the controller's queries, most of
them in `emcm.controller.insight`, so there is no SQL here.
"""
