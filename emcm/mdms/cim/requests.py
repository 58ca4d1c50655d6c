"""Reading what a CIM control asks of meters. `meter_names` finds out which meters it names."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

from emcm.formats import xml
from emcm.formats.values import quoted
from emcm.formats.xml import Element
from emcm.kernel.errors import InputError
from emcm.mdms.allowed_content import FILLED_TEXT, IGNORED, TEXT, UNCHECKED, repeated, with_children
from emcm.mdms.cim.meter_names import NAMED_OBJECT
from emcm.mdms.codes import CimCodes
from emcm.mdms.requests import READ, control_request
from emcm.mdms.times import add_duration, read_time_s
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.requests import kind_of

_CONTROL = with_children(
    # The schema demands one of the Pan elements, which are for devices in the home.
    ignoring="drProgramLevel drProgramMandatory issuerID priceSignal reason"
    " PanDemandResponse PanDisplay PanPricing",
    mRID=TEXT,
    issuerTrackingID=TEXT,
    EndDeviceControlType=UNCHECKED,
    EndDeviceGroups=repeated(NAMED_OBJECT),
    EndDevices=repeated(NAMED_OBJECT),
    primaryDeviceTiming=with_children(
        duration=FILLED_TEXT,
        durationIndefinite=TEXT,
        randomisation=TEXT,
        interval=with_children(start=FILLED_TEXT, end=FILLED_TEXT),
    ),
)
CONTROLS_MESSAGE = with_children(
    Header=UNCHECKED,
    Request=with_children(StartTime=FILLED_TEXT, EndTime=FILLED_TEXT),
    Payload=with_children(
        ignoring="Format",
        EndDeviceControls=with_children(EndDeviceControl=repeated(_CONTROL), EndDeviceControlType=IGNORED),
    ),
)


class UnknownTypeError(InputError):
    """A request has a reading type or a control type that the head end can't act on."""


class CimRequest(NamedTuple):
    """What a get or a control asks: the controller's request, and the `MdmsRequest` fields of these names."""

    request: pb.Request
    name: str = READ
    number: int = 0
    reading_types: Sequence[str] = ()


def read_control(
    control: Element, message_request: Element | None, codes: CimCodes, zone: tzinfo | None, now_s: int
) -> CimRequest:
    """Return what an EndDeviceControl asks for. Raises InputError.

    `message_request` is the message's Request element, whose times hold for a control that has none.
    """
    control_type = xml.find(control, "EndDeviceControlType")
    code = "" if control_type is None else control_type.get("ref", "")
    found = codes.control(code)
    if found is None:
        raise UnknownTypeError(f"{quoted(code)} is not a control type", "see the mapping file")
    request = control_request(found.name, found.number)
    timing = xml.find(control, "primaryDeviceTiming")
    if xml.text_at(timing, "randomisation") not in ("", "none", "default"):
        raise InputError("this head-end does not randomise a control's times", "leave out randomisation")
    start_s = read_time_s(timing, "interval/start", zone) or read_time_s(message_request, "StartTime", zone)
    end_s = read_time_s(timing, "interval/end", zone) or read_time_s(message_request, "EndTime", zone)
    if end_s is None and (minutes := xml.text_at(timing, "duration")):
        end_s = add_duration(start_s or now_s, minutes, 60, "duration")
    # A control that can't be scheduled runs at once if its start has passed. With a start that is still to
    # come, it is refused later, when the request is checked.
    can_be_scheduled = kind_of(request).is_scheduled
    if start_s is not None and (start_s > now_s or can_be_scheduled):
        request.start = start_s
    if end_s is not None:
        request.end = end_s
    return CimRequest(request, found.name, found.number)
