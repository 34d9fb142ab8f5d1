"""A scan and its T1w image. `files` reads and writes; the rest is array code."""
