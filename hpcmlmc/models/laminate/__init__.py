"""Private. The first-ply failure of a laminate."""
