"""Sobol indices by sampling, on one level or on many."""
