"""Orientation distributions from 3-D microscopy, by structure tensor (Trinkle et al.)."""
