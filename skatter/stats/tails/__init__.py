"""Calibrations, which say how often scores are as large by chance."""
