"""Importance sampling on all levels, from a density that the cross-entropy method fits."""
