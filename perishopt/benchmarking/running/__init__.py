"""Timed runs of solvers in worker processes, and the journal that records them."""
