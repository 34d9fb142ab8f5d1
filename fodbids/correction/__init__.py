"""Correction of raw scans, as array code. `series.correct_series` runs every step."""
