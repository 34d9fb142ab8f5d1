"""Errors that are the user's to fix, shown without a traceback."""


class InputError(ValueError):
    """An input cannot be used. The message gives the cause and, if known, the remedy.

    Array code knows no files: the caller that read the file adds its name.
    """
