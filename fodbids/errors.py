"""Errors that are the user's to fix, shown without a traceback."""


class InputError(ValueError):
    """An input cannot be used. The message gives the cause and, if known, the remedy.

    Array code knows no files: the caller that read the file adds its name.
    """


class InvalidDataset(InputError):
    """The input folder is not a dataset of a kind that can be read."""


class NothingSelected(InputError):
    """The dataset holds nothing under the requested subjects or sessions."""
