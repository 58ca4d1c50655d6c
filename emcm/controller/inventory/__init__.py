"""What operators add to a fleet file's fleet: devices, groups and named configurations."""
