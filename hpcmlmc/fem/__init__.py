"""Private. Meshes, elements, sparse solvers and reduced bases."""
