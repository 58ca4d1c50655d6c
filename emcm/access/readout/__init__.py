"""What a meter has measured and what state it is in, read through its tables."""
