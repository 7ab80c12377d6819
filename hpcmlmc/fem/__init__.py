"""Finite elements: meshes, elements, sparse solvers, path following and reduced bases."""
