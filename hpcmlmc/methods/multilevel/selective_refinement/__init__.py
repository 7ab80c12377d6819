"""Selective refinement of a probability's samples (`algorithm.py`), with the checks of its test."""
