"""Audits and rollouts in a scenario. Only a scenario that has one imports this package.

| File      | Job                                                                          |
| --------- | ---------------------------------------------------------------------------- |
| `changes` | Reads a step's target or program, inline or from a file                      |
| `driver`  | Starts and steers rollouts for the steps, and brings each to an end          |
| `history` | Records what each emulated meter really held, and each write that it took    |
| `model`   | Works out what a change wants of a meter, apart from `emcm.rollout`          |
| `truth`   | Holds one meter's verdict and writes against its history                     |
| `checker` | Does that for every meter of every rollout                                   |
"""
