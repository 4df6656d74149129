"""Tables with a row for each sample, and what their values mean."""
