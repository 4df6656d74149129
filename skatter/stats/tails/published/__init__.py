"""The published calibrations of a binary trait: the small-sample adjustment, and the saddlepoint."""
