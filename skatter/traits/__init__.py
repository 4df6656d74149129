"""Who is analysed for each trait, with which covariates and relatives."""
