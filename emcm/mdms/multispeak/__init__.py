"""MultiSpeak 3.0, as the head end speaks it at `/multispeak`.

MultiSpeak is the integration standard of North America's electric cooperatives. A call names a method. A
`Get...` method answers in the same call. An `Initiate...` method is only acknowledged, and each meter's
result follows as a notification, which is a call in the other direction.

`service` has the table of methods, `initiate` the `Initiate...` ones, and `messages` encodes meter reads and
notifications.
"""
