"""Private. The buckling of a folded plate, a cylindrical roof and a cylinder, with random imperfections."""
