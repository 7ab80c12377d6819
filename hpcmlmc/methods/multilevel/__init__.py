"""Multilevel Monte Carlo. Start with `algorithm.py`, which is the loop that `mc`, `mlmc` and `mlmc-sr` run."""
