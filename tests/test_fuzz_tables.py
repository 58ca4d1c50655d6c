"""The fuzz target of the tables, on its seeds and on some changes to those."""

from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz import tables


def test_the_seeds():
    for seed in tables.SEEDS:
        tables.check(seed)


@settings(max_examples=60)
@given(data=st.data())
def test_a_spoilt_seed(data):
    seed = data.draw(st.sampled_from(tables.SEEDS))
    at, patch = data.draw(st.integers(0, len(seed))), data.draw(st.binary(max_size=8))
    tables.check(seed[:at] + patch + seed[at + len(patch) :])
