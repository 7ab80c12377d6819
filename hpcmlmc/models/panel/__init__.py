"""Private. The buckling panel."""
