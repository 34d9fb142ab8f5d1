"""Prediction of held-out volumes, and the experiments of two papers. Knows no files."""
