"""Making things go wrong: at a time, by chance, or at an exact point."""
