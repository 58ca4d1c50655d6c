"""What meters are made from: profiles, loads, calendars and metrology."""
