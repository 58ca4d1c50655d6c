"""An endpoint's everyday work: one module for each feature, listed in `work.DUTIES`."""
