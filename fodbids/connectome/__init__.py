"""Atlases on a scan's grid, the streamlines between their regions, and regional means."""
