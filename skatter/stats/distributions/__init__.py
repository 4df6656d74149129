"""Tails of normal variables and of quadratic forms in them, on the log scale."""
