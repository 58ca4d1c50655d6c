"""YAML, CSV, values and files as people write them."""
