"""Private. Estimators, as plain loops that ask for samples and get summaries."""
