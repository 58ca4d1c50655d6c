"""Coverage-guided fuzzing. A target is a module with `SEEDS` and `check(data)`; see `fuzz/__main__.py`."""
