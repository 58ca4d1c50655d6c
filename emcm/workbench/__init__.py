"""Tools for one meter, with no fleet and no radio.

`clone` copies a meter into a profile, and `diff` compares two. `rehearsal` shows what a program would do to
an emulated copy. `conformance` tests a meter's C12.18 link and services.
"""
