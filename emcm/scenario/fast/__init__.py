"""`simulate --fast`: a long history, without the sessions whose results are known from the meter's model.

Theory of operation
-------------------

The real fleet runs, with its controller, radio and serial lines. But nearly all of an endpoint's sessions
with its meter are polls that find nothing except the next interval, and those are left out:

| Work                                 | With `--fast`                                       | See         |
| ------------------------------------ | --------------------------------------------------- | ----------- |
| Polls of the flags and the clock     | Skipped while they can find nothing new             | `skipper`   |
| Load profile polls                   | Skipped. The intervals are taken from the model     | `intervals` |
| Polls of the log of sags and swells  | Skipped. The events are taken from the log          | `sags`      |
| Plain billing and fast billing reads | Made at their times, from the model                 | `registers` |
| All else, such as a demand reset     | Done in a session                                   |             |

A session that is not skipped begins at the same time and reads the same bytes as in a full simulation, so
even its time stamps are equal. Whenever it is in doubt what a session would find, it is made in full.

`simulation` checks what is asked, and gives each endpoint of a fleet its `skipper`.
"""
