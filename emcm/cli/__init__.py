"""`fleetctl`, the command line. A command parses its flags, calls another package, and prints the result.

The program starts in `quick.py`, which answers a plain `status` itself and hands all else to `main.py`.

| Commands                                          | Module                                      |
| ------------------------------------------------- | ------------------------------------------- |
| init, run                                         | `run.py`                                    |
| up, down, status, clock                           | `live.py`                                   |
| meter                                             | `meter_read.py`, `meter_write.py` and so on |
| simulate, readings                                | `metering.py`                               |
| ping, read, write, relay and the other requests   | `metering_requests.py`                      |
| events, alarms                                    | `notifications.py`                          |
| top, report                                       | `views.py`                                  |
| g3                                                | `g3.py`, `g3_standalone.py`                 |
| scenario, selftest, replay                        | `scenario.py`                               |
| group                                             | `groups.py`                                 |
| any other                                         | the module of its name                      |

No command module imports another. What they share is here:

| For                                               | Module                                      |
| ------------------------------------------------- | ------------------------------------------- |
| Common flags, and declaring a group of commands   | `options.py`                                |
| Printing                                          | `output.py`                                 |
| Loading inputs, exports and progress bars         | `shared.py`                                 |
| The checks that every command line passes         | `arguments.py`                              |
| Ctrl-C and `kill`                                 | `interrupts.py`, `stopping.py`              |
| `run` and `campaign`                              | `campaign_common.py`                        |
| `audit` and `rollout`                             | `rollout_common.py`                         |
| The `meter` commands                              | `connection.py`, `meter_common.py`          |
| `g3` and `dlms`                                   | `g3_common.py`                              |
| Requests to endpoints                             | `request_flags.py`                          |

To add a command, write a function. Typer takes the command's name from the function's, its flags from the
parameters and its help from the docstring, so all three are part of the interface. If the module has a group
(`app = group(...)`), decorate the function with `@app.command()`. Otherwise register it in `main.py`, and
name a new top-level command under one of the headings of the help there.

`main.py` imports every command module, so each command pays for all of their top-level imports. Import
anything heavy inside the function that needs it.
"""
