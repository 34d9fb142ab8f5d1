"""Self-contained HTML reports, drawn without a display or OpenGL."""
