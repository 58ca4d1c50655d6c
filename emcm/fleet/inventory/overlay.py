"""A layout with a register laid over it."""

import json
from datetime import UTC

from emcm.fleet.inventory.register import FACTS
from emcm.fleet.layout import Layout, RealMeter
from emcm.kernel.store import Store


async def amended(store: Store, layout: Layout) -> Layout:
    """No command imports anything yet."""
    return layout


def facts(layout: Layout) -> tuple[str, list[tuple[str, str]]]:
    """A statement that stores them, and its rows."""
    batches = layout.batches
    found = {
        "timezone": str(layout.zone or UTC),
        "metering": layout.metering,
        "endpoints_per_access_point": layout.endpoints_per_access_point,
        "uplink_bps": layout.radio.uplink_bps,
        "downlink_bps": layout.radio.downlink_bps,
        "real_meters": [batch.addresses.start for batch in batches if isinstance(batch.meter, RealMeter)],
    }
    return FACTS.put, [(name, json.dumps(value)) for name, value in found.items()]
