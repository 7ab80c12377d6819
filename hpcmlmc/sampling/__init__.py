"""Private. Random streams and distributions."""
