"""The four file forms of a program: YAML, XML, protobuf text and binary."""

from emcm.program.source.advice import Advice, advise
from emcm.program.source.binary import decode_message, open_message
from emcm.program.source.document import Source
from emcm.program.source.files import Form, check, dump, load, save, schema, starter

__all__ = [
    "Advice",
    "Form",
    "Source",
    "advise",
    "check",
    "decode_message",
    "dump",
    "load",
    "open_message",
    "save",
    "schema",
    "starter",
]
