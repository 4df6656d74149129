"""Effect sizes that need a refit of the null model."""
