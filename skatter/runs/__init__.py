"""What a run writes: its folder, its results and its summaries."""
