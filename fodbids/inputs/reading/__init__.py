"""From files or arrays to a checked scan, with a record of every decision taken."""
