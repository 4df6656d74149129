"""Files that define sets, annotate variants or define masks."""
