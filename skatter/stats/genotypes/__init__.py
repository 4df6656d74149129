"""From a set's calls to the columns that are tested: counts, collapsing and weights."""
