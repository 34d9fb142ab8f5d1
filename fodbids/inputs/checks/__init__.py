"""Checks of a scan against what its table, header and mask claim. Arrays only."""
