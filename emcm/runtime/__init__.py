"""A fleet as processes: running live, answering `fleetctl`, and spreading over cores or machines.

Start with `live.py`, which runs a fleet until it is told to stop. A command then reaches it like this:

    socket_client.call -> the Unix socket -> socket_server -> the table in dispatch -> a handler in commands

| To do this                                          | Read                            |
| --------------------------------------------------- | ------------------------------- |
| Start a fleet in the background, and stop it        | `daemon.py`                     |
| Check a user's arguments, and make them into a call | `arguments/`                    |
| Wait for a live fleet's campaign or rollout         | `following.py`                  |
| Read the state of a running or stopped fleet        | `state_queries.py`              |
| Look into an emulated meter                         | `peeking.py`                    |
| Serve Prometheus or an MDMS from a live fleet       | `metrics.py`, `mdms_service.py` |
| Write scheduled exports from a live fleet           | `exports/`                      |
| Drop from the MDMS's outbox, or fill it again       | `mdms_commands.py`              |
| Run one campaign in virtual time, for `run`         | `virtual_run.py`                |
| Audit or roll out in virtual time, for `-f`         | `virtual_rollout.py`            |
| Run one fleet in virtual time, in parts             | `jobs/`                         |
| Run a controller and its shards, with NATS between  | `backhaul/`                     |
"""
