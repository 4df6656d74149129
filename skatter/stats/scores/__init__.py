"""A mask's columns, scores U and covariance V, from a block of traits or from one model alone."""
