"""The drivers of the subcommands and analysis levels."""
