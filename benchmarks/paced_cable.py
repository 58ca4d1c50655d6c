"""A pty that leads to another at the speed of a real half-duplex line, as a pty has none of its own."""

import os
import select
import threading
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Cable:
    address: str
    byte_s: float
    carried: int = 0

    @property
    def wire_s(self) -> float:
        return self.carried * self.byte_s


@contextmanager
def paced_cable(device: str, baud: int) -> Iterator[Cable]:
    far = os.open(device, os.O_RDWR | os.O_NOCTTY)
    near, clients = os.openpty()
    tty.setraw(clients)
    cable, stop = Cable(os.ttyname(clients), 10 / baud), threading.Event()
    thread = threading.Thread(target=_carry, args=(cable, {near: far, far: near}, stop))
    thread.start()
    try:
        yield cable
    finally:
        stop.set()
        thread.join()
        for descriptor in (far, near, clients):
            os.close(descriptor)


def _carry(cable: Cable, other_end: dict[int, int], stop: threading.Event) -> None:
    while not stop.is_set():
        for source in select.select(list(other_end), [], [], 0.1)[0]:
            data, due_s = os.read(source, 4096), time.perf_counter()
            for byte in data:
                # Against a deadline, so that oversleeping doesn't add up.
                due_s += cable.byte_s
                time.sleep(max(0, due_s - time.perf_counter()))
                cable.carried += 1
                os.write(other_end[source], bytes((byte,)))
