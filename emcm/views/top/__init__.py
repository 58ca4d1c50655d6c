"""`fleetctl top`: a fleet's rollouts, campaigns, alarms and radio load in the terminal, updated each second.

| For                                                        | Read                                       |
| ---------------------------------------------------------- | ------------------------------------------ |
| Gathering the figures, which is all that `top --json` does | `source`, `work`                           |
| Turning them into coloured text and tables                 | `cells`, `widgets`                         |
| The screens                                                | `app`, and each file named `..._screen`    |
| Resuming and aborting                                      | `steering`, `steering_dialog`              |

Textual finds much in the screens by name. A binding's action `x` calls `action_x`, an event calls its
`on_...` method, and the CSS in `app.py` names widgets by their class and id.
"""
