"""A campaign's policy, from the form in which commands and the control socket carry it."""

from emcm.controller.campaigns import CampaignPolicy
from emcm.protocols.pb.control_pb2 import Policy


def to_policy(given: Policy) -> CampaignPolicy:
    """Turn the protobuf form of a campaign's policy into the controller's."""
    return CampaignPolicy(
        on_busy=given.on_busy or "refuse",
        waves=tuple(given.waves),
        halt_on=given.halt_on if given.HasField("halt_on") else None,
        wave_timeout_us=given.wave_timeout_us if given.HasField("wave_timeout_us") else None,
        mix=given.mix,
        gate=given.gate,
    )
