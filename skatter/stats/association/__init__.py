"""The association tests. Each is a function from a trial to an outcome, listed in `registry`."""
