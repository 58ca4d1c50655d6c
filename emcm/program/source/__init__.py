"""Program files, in their four forms: YAML, XML, protobuf text and binary.

Every form loads as a `ProgramSource`, which holds the encoded request. That can be saved in any form.

- `files` loads, checks and saves, choosing the form by the file's extension. `document` has `ProgramSource`.
- `advice` warns of what is legal but probably a mistake.
- `binary`, `xml_form` and `txtpb_form` follow the protobuf messages field by field. `fields` parses and
  formats a single field for the text forms.
- `yaml_form` is the form for people to write. `yaml_names` turns field names into offsets, `yaml_steps` turns
  verbs into operations, `yaml_text` reads `text:` values, and `yaml_guard` adds the reads of `guard: true`.
  `yaml_phrasing` goes the other way, from operations to steps.

`program.schema.json` and `program.xsd` are what `fleetctl program schema` prints. They are not generated, and
a test compares them with the code. `starter.yaml` is the example that a new program starts from.
"""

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
