"""The standards that a meter data management system speaks, in front of the controller."""
