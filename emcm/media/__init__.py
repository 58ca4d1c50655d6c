"""What lies between the actors: the radio, and the in-memory serial line."""
