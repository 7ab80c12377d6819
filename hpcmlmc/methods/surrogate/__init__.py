"""Active-learning Kriging, for a solver so slow that a few hundred solves are all there are.

`run.py` alternates between a round of planning and a batch of solves. `planner.py` is that round: `modelling.py` fits
the surrogate, `assessment.py` samples it for the answer and its error, and `steps.py` chooses the next batch.
"""
