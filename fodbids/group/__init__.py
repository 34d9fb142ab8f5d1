"""The group level: which runs go together, what is said about them, and their regions."""
