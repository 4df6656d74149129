"""`skatter merge`: scans of other sets or other traits, joined into one run. No genotype is read."""
