"""USP (ULP Stream Protocol): reliable messages between the controller and an endpoint, over a lossy radio.

Each end of a link is a `Station`, and both run the same code. Start reading at `station.py`.

**Fragments.** A message travels in fragments of up to 458 bytes, which may be lost, doubled or reordered.
The receiver reports which it holds, and the sender repeats only what is lacking. One message can go to a
whole group at once. The sender's states are in `transfer.py`, and the receiver's are in
`emcm.protocols.usp.receiver`.

**Coded repair.** Each member of a group loses other fragments. With `multicast: coded`, the sender mends them
all at once with XORs of fragments. `coded_round.py` chooses them, and `emcm.protocols.usp.repair` makes and
decodes them.

**Streams.** Each message goes on a numbered stream, which carries one at a time and keeps their order. The
radio sends a lower stream's fragments first.

| Streams                 | Carry                                  | Resumable |
| ----------------------- | -------------------------------------- | --------- |
| down 3, 5               | data orders, reads and commands        | no        |
| up 3, 5, 7, 8           | metering reports, answers and errors   | no        |
| down and up 10          | programs, aborts and responses         | yes       |
| down 11                 | firmware images                        | yes       |

A resumable stream's fragments are on disk before they are acknowledged (`stream_store.py`). So after a
restart, only the missing ones travel.

**Epochs.** The other streams live in memory, so an end that restarts can't know a repeat from a new message.
It moves both ends to a higher epoch (`sync.py`). That drops what those streams held, and frames of an earlier
epoch are stale from then on. `multicast.py` says how endpoints with different epochs share a message.

docs/internals/wire-formats.md has the bytes of a frame.
"""
