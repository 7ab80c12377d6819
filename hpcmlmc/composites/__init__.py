"""The mechanics of composites: plies, lamination theory, homogenisation and failure criteria."""
