"""The four file forms of a program: YAML, XML, protobuf text and binary."""

from emcm.program.source.advice import Advice, advise
from emcm.program.source.binary import decode_message, open_message, unknown_field
from emcm.program.source.document import ProgramSource
from emcm.program.source.files import ProgramForm, check, dump, load, load_message, save, schema, starter

__all__ = [
    "Advice",
    "ProgramForm",
    "ProgramSource",
    "advise",
    "check",
    "decode_message",
    "dump",
    "load",
    "load_message",
    "open_message",
    "save",
    "schema",
    "starter",
    "unknown_field",
]
