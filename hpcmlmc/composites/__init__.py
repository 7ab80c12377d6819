"""Private. Plies, lamination theory, homogenisation and failure criteria."""
