"""What drives a probability of failure, from the failing samples that the run has met. No solve is made for it.

`failures.py` gathers those samples from any method, `shares.py` measures how far each input lies from its usual values
in them, and `typical.py` picks one to show.
"""
