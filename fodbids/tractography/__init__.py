"""Trace streamlines through fODFs. Knows no files and no nipype."""
