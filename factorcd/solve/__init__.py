"""The row problem and the one loop that descends on it."""
