"""Correction of raw scans. `preprocessing` and `fieldmaps` handle files; the rest is array code."""
