"""`fleetctl top`: a fleet's campaigns, failures, alarms and radio load in the terminal, updated each second.

`source.py` gathers the figures, and is all that `top --json` needs. `cells.py` turns them into coloured text,
and `app.py` has the Textual screens that show it.
"""
