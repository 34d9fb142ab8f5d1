"""Nonlinear registration to a template, and resampling through its warps. Arrays only."""
