"""Masks: estimated from a scan, or supplied and judged against it. Arrays only."""
