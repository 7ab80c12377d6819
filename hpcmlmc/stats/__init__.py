"""Private. Mergeable moments, and rates of convergence."""
