"""ANSI C12.19: table ids, formats and layouts."""
