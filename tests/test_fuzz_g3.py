"""The fuzz targets of USI and DLMS, on their seeds and on some changes to those."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fuzz import dlms, usi

TARGETS = pytest.mark.parametrize("target", [usi, dlms], ids=lambda t: t.__name__)


@TARGETS
def test_the_seeds(target):
    for seed in target.SEEDS:
        target.check(seed)


@TARGETS
@given(data=st.data())
def test_a_spoilt_seed(target, data):
    seed = data.draw(st.sampled_from(target.SEEDS))
    at, patch = data.draw(st.integers(0, len(seed))), data.draw(st.binary(max_size=8))
    target.check(seed[:at] + patch + seed[at + len(patch) :])
