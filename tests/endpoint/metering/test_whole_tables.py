"""Metering with a meter that can't be read by offset."""

from emcm.protocols.c1219.config import PROFILE_DATA
from tests.helpers.metering import metered


async def test_a_poll_reads_the_load_profile_once_however_many_parts_it_needs(tmp_path):
    """Each read takes 22 s, and after a change of the clock a poll looks at many parts."""
    async with metered(tmp_path, "extends: generic\naccess: whole\n") as rig:
        await rig.wait("20m")
        rig.shift_clock(-44 * 60)
        reads = []

        def count_read():
            reads.append(rig.clock.now_us)
            rig.after_read(PROFILE_DATA[0], count_read)

        rig.after_read(PROFILE_DATA[0], count_read)
        await rig.wait("45m")
        assert len(await rig.readings("interval")) == 4
    assert len(reads) == 3  # one for each poll
