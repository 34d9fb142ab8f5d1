"""Decide what to compute, run it in worker processes, and publish the results."""
