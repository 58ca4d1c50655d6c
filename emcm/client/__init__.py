"""A meter as its user sees it: sessions, long reads and writes, procedures, its clock."""
