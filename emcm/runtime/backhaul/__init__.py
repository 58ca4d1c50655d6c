"""A fleet in several processes: the controller in one, access points in shards, and NATS between them.

Start with `node.py`, then `shard_node.py` and `controller_node.py`. The messages are in backhaul.proto.

A shard sends a `Hello` about once a second, and the controller answers with a `Welcome`. Once it has admitted
the shard (`handshake.py`, `history.py`), radio frames cross in batches (`batches.py`). Any batch may be lost,
like a frame on the radio, and USP repairs that.

| Term     | Meaning                                                                                  |
| -------- | ---------------------------------------------------------------------------------------- |
| identity | The name of a state directory. It lasts across restarts                                  |
| session  | The name of one run of a process                                                         |
| tie      | A stored fact that binds a state to the others, such as their identities                 |
| stamp    | A batch's place in its sender's history, which shows up a state restored from a copy     |
| ticket   | A number that goes down with some frames, and comes back once they have been transmitted |
"""
