"""Private. Blocks, scheduling, executors, the run file and stopping."""
