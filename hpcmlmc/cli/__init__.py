"""Private. Commands, progress and printed summaries."""
