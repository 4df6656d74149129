"""Principal components: of common variants, of rare ones, and of missing calls."""
