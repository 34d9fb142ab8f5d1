"""Norms and harmonisations of whole studies: who enters them, their files, and their pages."""
