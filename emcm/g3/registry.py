"""The coordinator's list of nodes, and its side of the bootstrap by which a device joins."""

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
    """Admits the devices that hold the pre-shared key, and gives each a short address that it keeps.

    `nodes` has every node that has ever joined, by its endpoint.
    """

    def __init__(self, clock: Clock, journal: Journal, psk: bytes, nodes: Iterable[RegisteredNode]) -> None:
        self._clock = clock
        self._journal = journal
        self._psk = psk
        self.nodes = {node.endpoint: node for node in nodes}
        self.last_join_us = clock.now_us
        taken = {node.short_address for node in self.nodes.values()}
        self._free_addresses = (short_address for short_address in count(1) if short_address not in taken)
        # By extended address, for each device that has been challenged: its nonce, then ours.
        self._nonces: dict[bytes, bytes] = {}

    def save(self, node: RegisteredNode) -> None:
        self._journal.put(NODES, node.row())

    def admit(self, raw: bytes, reply: Callable[[bytes], None]) -> None:
        """Answer one bootstrap message: a hello with a challenge, and a proof by accepting or declining.

        An acceptance is sent only once the node is committed.
        """
        step, address, body = bootstrap.unpack(raw)
        nonces = self._nonces.pop(address, None)
        if step == BootstrapStep.HELLO:
            if len(self._nonces) == _MOST_CHALLENGES:
                oldest = next(iter(self._nonces))
                del self._nonces[oldest]
            nonce = derive(self._clock.now_us, address.hex()).to_bytes(bootstrap.NONCE_SIZE)
            self._nonces[address] = body + nonce
            reply(BootstrapMessage(BootstrapStep.CHALLENGE, address, nonce).pack())
            return
        if nonces is None:
            # The challenge was from before a restart. The device will start again.
            return
        expected_proof = bootstrap.sign(self._psk, BootstrapStep.PROOF, address, nonces).pack()
        if not compare_digest(raw, expected_proof):
            reply(BootstrapMessage(BootstrapStep.DECLINED, address).pack())
            return
        endpoint = int.from_bytes(address[-4:])
        node = self._enrol(endpoint)
        accepted = bootstrap.sign(
            self._psk, BootstrapStep.ACCEPTED, address, nonces, node.short_address.to_bytes(2)
        )
        self._journal.then(reply, accepted.pack())

    def _enrol(self, endpoint: int) -> RegisteredNode:
        """Record a join. A node that joins again gets the short address that it had."""
        node = self.nodes.get(endpoint)
        if node is None:
            node = RegisteredNode(endpoint, next(self._free_addresses))
            self.nodes[endpoint] = node
        node.joins += 1
        self.last_join_us = self._clock.now_us
        node.add_to_digest("joined", self.last_join_us, node.short_address)
        self.save(node)
        return node
