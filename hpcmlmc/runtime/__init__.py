"""Runs a method's samples on workers, saves them, and stops and resumes the run."""
