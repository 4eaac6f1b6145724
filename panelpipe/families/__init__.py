"""The test families: each turns moments into scores."""
