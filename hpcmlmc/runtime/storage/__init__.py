"""The finished samples of a run, in memory and in the run file."""
