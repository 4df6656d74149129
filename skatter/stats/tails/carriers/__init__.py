"""The `carriers` calibration: tails from the true law of the carriers' residuals."""
