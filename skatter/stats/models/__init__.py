"""Null models, which turn columns into scores and their covariance."""
