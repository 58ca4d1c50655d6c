"""The pytest plugin, which gives users' own tests a fleet and an emulated meter as fixtures."""
