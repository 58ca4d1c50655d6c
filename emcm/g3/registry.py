"""The coordinator's list of nodes, and the bootstrap that adds to it."""

from collections.abc import Callable, Iterable
from hmac import compare_digest
from itertools import count

from emcm.g3.stored import NODES, RegisteredNode
from emcm.kernel.chance import derive
from emcm.kernel.clock import Clock
from emcm.kernel.store import Journal
from emcm.protocols import bootstrap
from emcm.protocols.bootstrap import BootstrapMessage, BootstrapStep

_MOST_CHALLENGES = 4096


class NodeRegistry:
    def __init__(self, clock: Clock, journal: Journal, psk: bytes, nodes: Iterable[RegisteredNode]) -> None:
        self._clock, self._journal, self._psk = clock, journal, psk
        self.nodes = {node.endpoint: node for node in nodes}
        self.last_join_us = clock.now_us
        taken = {node.short for node in self.nodes.values()}
        self._free = (short for short in count(1) if short not in taken)
        self._nonces: dict[bytes, bytes] = {}

    def save(self, node: RegisteredNode) -> None:
        self._journal.put(NODES, node.row())

    def admit(self, raw: bytes, reply: Callable[[bytes], None]) -> None:
        step, address, body = bootstrap.unpack(raw)
        nonces = self._nonces.pop(address, None)
        if step == BootstrapStep.HELLO:
            if len(self._nonces) == _MOST_CHALLENGES:
                del self._nonces[next(iter(self._nonces))]
            nonce = derive(self._clock.now_us, address.hex()).to_bytes(bootstrap.NONCE_SIZE)
            self._nonces[address] = body + nonce
            reply(BootstrapMessage(BootstrapStep.CHALLENGE, address, nonce).pack())
        elif nonces is None:
            # The challenge was from before a restart. The device will start again.
            return
        elif compare_digest(raw, bootstrap.sign(self._psk, BootstrapStep.PROOF, address, nonces).pack()):
            short = self._enrol(int.from_bytes(address[-4:])).short.to_bytes(2)
            self._journal.then(
                reply, bootstrap.sign(self._psk, BootstrapStep.ACCEPTED, address, nonces, short).pack()
            )
        else:
            reply(BootstrapMessage(BootstrapStep.DECLINED, address).pack())

    def _enrol(self, endpoint: int) -> RegisteredNode:
        """A node that joins again gets the address that it had."""
        if (node := self.nodes.get(endpoint)) is None:
            node = self.nodes[endpoint] = RegisteredNode(endpoint, next(self._free))
        node.joins += 1
        self.last_join_us = self._clock.now_us
        node.note("joined", self.last_join_us, node.short)
        self.save(node)
        return node
