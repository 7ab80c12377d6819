"""Separable Monte Carlo and control variates."""

BENCHMARKS = {}
