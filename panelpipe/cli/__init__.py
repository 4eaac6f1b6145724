"""Argument parsing. Importing this package loads no scientific library, so that help is instant."""
