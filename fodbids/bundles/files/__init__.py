"""Bundle definitions and results, as files."""
