"""The association tests. Each is a function from `MaskScores` to an `Outcome`, listed in `registry`."""
