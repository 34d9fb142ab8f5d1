"""The work of the fitting steps as plain functions, for the interfaces and the Python API."""
