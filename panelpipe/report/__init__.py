"""Results as files: CSV, JSON, LaTeX and HTML."""
