"""What people look at. Each view reads a running or a stopped fleet, and changes nothing.

| View                       | Where               |
| -------------------------- | ------------------- |
| `fleetctl top`             | `top/`              |
| `fleetctl report`, in HTML | `page/`             |
| `fleetctl readings export` | `reading_export.py` |

`text.py` formats counts and times for them. The figures come from the controller's queries, most of them in
`emcm.controller.insight`, so there is no SQL here.
"""
