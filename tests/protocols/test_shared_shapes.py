"""A shape that is shared between meters has to be the one that each would work out for itself."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emcm.models.profile_file import load_profile
from emcm.protocols.c1219 import layouts, shared_shapes
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layout_file import parse_layouts
from emcm.protocols.c1219.layouts import Layouts, MissingTableError

TABLES = load_profile("kv2c").tables
# Tables that size others, and some of those others.
SIZING = (0, 11, 21, 51, 61, 62, 71)
SIZED = (0, 6, 13, 22, 23, 54, 62, 64, 74)
MT1 = 0x801


def outline(tables):
    """Return the size and the members' places of each sized table, or the error about it."""
    known = Layouts(tables)
    found = []
    for table in SIZED:
        try:
            shape = known.shape(table)
        except LayoutError as error:
            found.append((type(error), str(error)))
        else:
            found.append([(each.name, each.offset, each.shape.size) for each in shape.members.values()])
    return found


@settings(max_examples=30)
@given(st.sampled_from(SIZING), st.integers(0, 15), st.none() | st.integers(1, 255))
def test_a_changed_or_missing_table_gives_the_shapes_that_no_sharing_does(table, offset, flipped_bits):
    tables = dict(TABLES)
    if flipped_bits is None:
        del tables[table]
    else:
        changed = bytearray(tables[table])
        changed[offset % len(changed)] ^= flipped_bits
        tables[table] = bytes(changed)
    outline(TABLES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layouts, "resolve_table", shared_shapes._resolve_afresh)
        unshared = outline(tables)
    assert outline(tables) == unshared


def test_meters_that_differ_only_in_other_tables_share_a_shape():
    assert Layouts(TABLES).shape(64) is Layouts({**TABLES, 5: bytes(20)}).shape(64)


def test_a_table_that_sizes_itself_has_the_shape_of_its_own_bytes():
    catalog = parse_layouts("format 1\ntable MT1\n  N UINT8\n  ITEMS UINT8[N]\n", "own.layout")
    sizes = [Layouts(TABLES, catalog).shape(MT1, own).size for own in (b"\1a", b"\2ab", {"N": 3}, b"\1a")]
    assert sizes == [2, 3, 4, 2]
    with pytest.raises(MissingTableError):
        Layouts(TABLES, catalog).shape(MT1)


def test_a_layout_file_that_has_changed_gives_its_new_shape():
    for kind, size in (("UINT8", 1), ("UINT16", 2)):
        catalog = parse_layouts(f"format 1\ntable MT1\n  N {kind}\n", "own.layout")
        assert Layouts(TABLES, catalog).shape(MT1).size == size


def test_a_shape_that_rests_on_a_large_table_is_not_kept():
    catalog = parse_layouts("format 1\ntable MT1\n  N UINT16\n  ITEMS UINT8[N]\n", "own.layout")
    own = (3000).to_bytes(2, "little") + bytes(3000)
    assert Layouts(TABLES, catalog).shape(MT1, own) is not Layouts(TABLES, catalog).shape(MT1, own)


def test_equal_bytes_under_another_layout_give_another_shape():
    sized = "table MT2\n  ITEMS UINT8[MT1.N]\n"
    first = parse_layouts(f"format 1\ntable MT1\n  N UINT8\n  OTHER UINT8\n{sized}", "own.layout")
    second = parse_layouts("format 1\ntable MT1\n  OTHER UINT8\n  N UINT8\n", "over.layout", first)
    tables = {**TABLES, MT1: b"\3\5"}
    assert [Layouts(tables, catalog).shape(MT1 + 1).size for catalog in (first, second)] == [3, 5]
