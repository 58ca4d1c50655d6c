"""ANSI C12.18: packets, the link layer and the PSEM services."""
