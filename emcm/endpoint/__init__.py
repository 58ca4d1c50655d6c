"""The radio module inside a meter."""
