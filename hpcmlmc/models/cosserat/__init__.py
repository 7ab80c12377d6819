"""Private. The compressive strength of a ply with wavy fibres."""
