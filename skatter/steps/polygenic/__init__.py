"""The polygenic step: each trait's prediction from the common variants of the other chromosomes."""
