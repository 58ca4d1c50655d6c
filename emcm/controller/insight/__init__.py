"""What an operator wants to see of a fleet, worked out from its state."""
