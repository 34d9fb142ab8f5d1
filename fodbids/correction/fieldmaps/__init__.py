"""Find the field maps of a run, and read them into its off-resonance field."""
