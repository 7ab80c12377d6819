"""Active-learning Kriging, for a solver so slow that a few hundred solves are all there are.

`method.py` alternates between a round of planning and a batch of solves. `planner.py` is the algorithm: it fits a
`Surrogate`, has `assessment.py` sample it for the answer and its error, and chooses the next batch.
"""
