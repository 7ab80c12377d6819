"""Private. Any executable as a model."""
