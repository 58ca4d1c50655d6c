"""The power line: a seeded model of hops, link quality, loss and delay, and the modems on it."""
