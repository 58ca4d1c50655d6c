"""The power line of a G3 network: a seeded model of hops, link quality, loss and delay, and the modems on it.

`topology` says who can hear whom, `mesh` finds routes, and `line` carries frames along them. A `Modem`
connects one host to the line, over a `Uart`. LQI is G3's link quality indicator, where higher is better.
"""
