"""Text files, however they were saved."""
