"""What every other package stands on: time, chance, storage, errors and logs.

- `clock` and `event_loop` keep fleet time, virtual or live. `loop_thread` does so for blocking code.
- `chance` derives every random draw from the seed, and `fault_points` makes chosen code fail.
- `store` queues the writes to the state, on top of `database`. `blob_store` keeps shared content once.
  `memory_connection` serves a database that has no file.
- `errors` has what users see when something fails, and `log` the structured log.
"""
