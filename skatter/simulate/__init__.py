"""Simulated cohorts, and the power of planned studies."""
