"""MultiSpeak 3.0."""
