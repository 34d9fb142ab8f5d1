"""From a dataset's files to a checked scan: find its runs, read them, check them, mask them."""
