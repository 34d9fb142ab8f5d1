"""The `fodbids` command and its subcommands."""
