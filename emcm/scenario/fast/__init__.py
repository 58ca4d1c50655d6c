"""`simulate --fast`: a long history, without the polls whose results are known from the meter's model.

Theory of operation
-------------------

The real fleet runs, with its controller, radio and serial lines. But nearly all of an endpoint's sessions
with its meter are polls that find nothing except the next interval, and those are left out:

| Work                                    | With `--fast`                                                  |
| --------------------------------------- | -------------------------------------------------------------- |
| Polls of the flags, clock and event log | Skipped while they can find nothing new                        |
| Load profile polls                      | Skipped. Their intervals go from the model to the controller   |
| Fast billing reads                      | Made at their times, but with no session and no radio          |
| Everything else, such as billing reads  | Done in full                                                   |

A session that is not skipped begins at the same time and reads the same bytes as in a full simulation, so
even its time stamps are equal. Whenever it is in doubt what a poll would find, the poll is made in full.

`simulation` checks what is asked, and runs a fleet. `skipper` decides for one endpoint which polls to skip.
`intervals` and `summations` store the readings that the skipped polls would have brought.
"""
