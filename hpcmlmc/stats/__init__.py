"""Statistics that know nothing of models: mergeable moments, order statistics and rates of convergence."""
