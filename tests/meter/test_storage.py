import pytest

from emcm.kernel.clock import Clock
from emcm.kernel.errors import StorageError
from emcm.kernel.store import Store
from emcm.meter.device import Meter
from emcm.meter.memory import METROLOGY
from emcm.meter.storage import SCHEMA, MeterStorage
from tests.helpers.meter_port import Rig


async def test_a_meter_s_counts_come_back_from_disk(tmp_path):
    rig, clock = Rig(), Clock()
    store = await Store.open(tmp_path / "db", [SCHEMA])
    store.start(clock)
    storage = MeterStorage(store)
    rig.meter.on_change = storage.save
    rig.meter.power_off(rig.now_us)
    await clock.advance(1_000_000)
    rig.wait("2h")
    rig.meter.power_on(rig.now_us)
    rig.wait("1d")
    expected = rig.everything()
    await clock.advance(1_000_000)

    rig.meter = Meter(rig.meter.profile, rig.meter.serial)
    await clock.run(storage.restore({rig.meter.serial: rig.meter}.get))
    await store.close()
    assert rig.meter.powered
    assert rig.everything() == expected


@pytest.mark.parametrize(
    ("state", "cause"), [(b"[1,", "damaged"), (b"[1,0,{}]", "damaged"), (b"[99,0,{}]", "upgrade")]
)
def test_a_state_that_can_not_be_used_is_explained(state, cause):
    rig = Rig()
    rig.meter.changed[METROLOGY] = state
    with pytest.raises(StorageError, match=cause):
        rig.bytes("ST23")
