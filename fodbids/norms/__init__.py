"""One person against a norm of controls, and tables that agree across scanners: the arithmetic."""
