"""The row problem, and its solvers."""
