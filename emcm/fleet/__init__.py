"""The fleet file, the wiring of the actors, and the control socket."""
