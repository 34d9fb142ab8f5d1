"""Simulated tissue and scans with known fibres."""
