"""Top-N lists from a fitted model, and how good they are."""
