"""Program sequences: their file forms, their rules, and the executor."""
