"""The client's end of a conversation with a C12.19 meter: sessions, tables, procedures and what they mean.

It has three users: a person at one meter (`fleetctl meter`, and the Python API), the executor of programs,
and an endpoint that polls its meter. Each group below builds on the ones before it, but for the last two,
which are independent.

A session
    `session.py`          logs on, exchanges messages and logs off; `exchanger.py` is its single exchange
    `channel.py`          what carries a session's messages; `packet_channel.py` is C12.18's and C12.21's,
                          and `apdu_channel.py` is C12.22's
    `expected.py`         the fast path for a run of exchanges whose replies are known in advance
    `settings.py`         how to approach one meter, and what may be done to it
    `association.py`      the further settings of C12.22
    `passwords.py`        keeps a meter from locking itself
    `errors.py`           the errors; `diagnosis.py` explains a line that fails, and `trace.py` shows packets

Tables as bytes
    `tables.py`           `TableClient` reads and writes tables of any size; `table_end.py` finds their ends
    `procedures.py`       runs a procedure through ST7 and ST8
    `meter_time.py`       reads and sets the clock, and turns the meter's times into network time
    `register_block.py`   where the registers lie in ST23

For a person, by name. Start at `client.py`
    `client.py`           `MeterClient`, which brings the rest of this group together
    `fields.py`           reads and writes fields, fetching the tables that their layouts rest on
    `table_reading.py`    a table or a part of one, with the fields that can be decoded
    `changes.py`          says what a write or a procedure did to the meter, even if the line failed
    `info.py`             `meter info`; `registers.py` is `meter values`; `snapshot.py` reads every table

For an endpoint, as protobuf reports. Start at `meter_config.py`
    `meter_config.py`     what a meter's programming means; `dialects.py` adds what is known of its vendor
    `polled_tables.py`    quick routine reads, and writes with a deadline
    `billing.py`          registers, and demand resets
    `load_profile.py`     intervals by network time, from the blocks that `profile_blocks.py` reads
    `status.py`           flags and relays; `flags.py` names the flags, and knows what clears them
"""
