"""What people can be compared in. `contract.py` says what an analysis provides."""
