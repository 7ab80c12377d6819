"""Private. Plies and lamination theory."""
