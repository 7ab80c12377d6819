"""Finds the best design whose failure probabilities meet their targets.

A first-order `search` proposes designs from few solves. The study's own method judges each in an independent `trial`,
whose answer either confirms the design or corrects the search. `designing` has that loop.
"""
