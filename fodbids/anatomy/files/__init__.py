"""Find and read a run's anatomical image, and write what comes of aligning it."""
