"""The laminate: samples a second, and the solves of its cell."""

BENCHMARKS = {}
