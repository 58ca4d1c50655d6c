"""ANSI C12.19: what the bytes of a meter's tables mean.

A table's layout differs from meter to meter: ST0 sets the formats, and other tables set its sizes. So it is
worked out in two steps:

1. A layout file (`standard/`, or a user's) *declares* the table. `layout_file.py` parses it into the values
   of `declarations.py`, with the sizes and conditions of `expressions.py`.
2. `resolver.py` applies one meter's tables to a declaration, which gives a *shape* (`shapes.py`). A shape has
   offsets, and decodes and encodes. Its leaves come from `basic_types.py`, `numbers.py` and `times.py`.
   `shared_shapes.py` saves doing that again for a meter that is configured alike.

Start at `layouts.py`, whose `Layouts` does both for one meter. `paths.py` finds a field by name,
`elements.py` by index, and `display.py` shows its value. The other files each know one kind of table.
The package `calendar` says ST54 in plain words.
"""
