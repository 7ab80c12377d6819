"""Separable Monte Carlo."""
