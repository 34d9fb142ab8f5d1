"""Thin nipype adapters between files and the array code."""
