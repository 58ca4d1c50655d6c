"""Taking a secret out of the command line that `ps` shows for this process."""

import os
from contextlib import suppress
from pathlib import Path

# Where `arg_start` is in /proc/self/stat, counted from the field after the command's name. See proc(5).
_ARG_START = 45


def hide_in_process_title(secret: str) -> None:
    """Overwrite `secret` with asterisks in the kernel's view of the arguments. `sys.argv` keeps it.

    It does nothing on a system that has no such /proc as Linux.
    """
    with suppress(OSError, IndexError):
        title = Path("/proc/self/cmdline").read_bytes()
        encoded = os.fsencode(secret)
        if encoded not in title:
            return
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        with Path("/proc/self/mem").open("r+b", buffering=0) as memory:
            memory.seek(int(fields[_ARG_START]))
            if memory.read(len(title)) == title:
                memory.seek(-len(title), os.SEEK_CUR)
                memory.write(title.replace(encoded, b"*" * len(encoded)))
