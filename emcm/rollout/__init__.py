"""Audits and rollouts: finding out what is in the meters, changing it safely, and going back.

A campaign moves bytes, and reports result codes. This package asks about meters. It reaches them only through
ordinary campaigns, so it works alike on emulated meters, real meters and shards.

    read the meters -> sort them into variants -> derive and rehearse their programs -> write -> read back

Start at `runner.py`, which opens with the stages of a rollout and the steps of each meter in it.

| For                                             | Read                                                   |
| ----------------------------------------------- | ------------------------------------------------------ |
| What was read from a meter                      | `configuration`, `variants`, `comparing`               |
| Target files                                    | `target`, `vendor_steps`, `fitting`                    |
| What a change wants of one kind of meter        | `change` and its three kinds, `edit`, `table_steps`    |
| Making a program, and rehearsing it             | `derive`, `planning`, `clone`, `for_profile`           |
| Reaching the meters                             | `sender`, `reading`                                    |
| Running one audit or rollout                    | `runner`, `auditing`, `writing`                        |
| What came of it on each meter                   | `verdicts`, `failures`                                 |
| Commands on a running fleet                     | `request`, `service`, `run_context`                    |
| What is stored, and what is shown of it         | `stored`, `reports`, `results`                         |
"""
