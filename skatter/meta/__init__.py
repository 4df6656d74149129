"""Meta-analysis from summary statistics (Lee et al. 2013)."""
