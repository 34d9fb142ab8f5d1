"""The correction of a raw scan from files to files, for the command and for Python alike."""
