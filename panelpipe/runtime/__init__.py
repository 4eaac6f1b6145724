"""Where work runs and how results are published. Knows nothing of panels."""
