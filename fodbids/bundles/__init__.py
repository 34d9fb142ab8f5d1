"""Named bundles and their profiles. `files` reads and writes; the rest is array code."""
