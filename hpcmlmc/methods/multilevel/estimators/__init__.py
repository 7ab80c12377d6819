"""One estimator for each kind of quantity, which tells the multilevel loop what to sample and how to read it."""
