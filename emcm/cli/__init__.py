"""`fleetctl`, the command line. A command parses its flags, calls another package, and prints the result.

The program starts in `quick.py`, which answers `--version` and a plain `status` itself, and hands all else
to `main.py`. The table in `commands.py` gives each command's module. What those modules share is here:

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
(`app = group(...)`), decorate the function with `@app.command()`. Otherwise give it a row in
`commands.py`.

Only the module of the command that is run gets imported, but `fleetctl --help` imports them all. So import
anything heavy inside the function that needs it.
"""
