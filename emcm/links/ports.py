"""From the address that a user gives to a line."""

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.kernel.redaction import without_credentials
from emcm.links.tcp import SCHEME, TcpLine, parse_host_port
from emcm.links.wire import WireLine
from emcm.protocols.c1218.packet import DEFAULT_BAUD


def parse_port(address: str) -> str:
    if address.startswith(SCHEME):
        parse_host_port(address)
    elif "://" in address or not address.strip() or not address.isprintable():
        shown = quoted(without_credentials(address))
        raise InputError(f"{shown} is not a port", "give a device, a pty or socket://HOST:PORT")
    return address


def line_to(address: str, baud: int = DEFAULT_BAUD, *, rts: bool = True, dtr: bool = False) -> WireLine:
    """A line that is not open yet."""
    if parse_port(address).startswith(SCHEME):
        return TcpLine(address, baud)
    from emcm.links.serial_port import SerialLine

    return SerialLine(address, baud, rts, dtr)
