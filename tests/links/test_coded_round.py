import pytest

from emcm.links.usp.coded_round import choose_coded_round

BLOCK = (1 << 128) - 1


@pytest.mark.parametrize(
    ("reports", "window", "plain", "repaired_blocks"),
    [
        pytest.param([0b111, 0b111], 16, 0b111, [], id="the first sending"),
        pytest.param([0b101], 16, 0b101, [], id="one straggler"),
        pytest.param([0b0011, 0b0100, 0b1000], 16, 0, [0, 0], id="as many as the neediest lacks"),
        pytest.param([0b1001, 0b1010], 16, 0b1000, [0], id="one that all lack"),
        pytest.param([0b1111, 0b0001, 0b0110], 16, 0b1111, [], id="a late member"),
        pytest.param([0x0F, 0xF0], 3, 0, [0, 0, 0], id="a full round"),
        pytest.param([0b11101, 0b11110], 3, 0b11100, [], id="no repair before all has been sent"),
        pytest.param([1 | 3 << 128, 2 | 4 << 128], 16, 0, [0, 1, 1], id="two blocks"),
        pytest.param([1 | BLOCK << 128, 2 | BLOCK << 128], 16, BLOCK << 128, [0], id="a block not yet sent"),
    ],
)
def test_what_a_round_sends(reports, window, plain, repaired_blocks):
    assert choose_coded_round(reports, window) == (plain, repaired_blocks)
