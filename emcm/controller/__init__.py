"""The utility's end: campaigns, and their reports."""
