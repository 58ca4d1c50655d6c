"""Tools for one meter: clone, diff, rehearse and conform."""
