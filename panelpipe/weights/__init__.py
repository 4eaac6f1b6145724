"""Weights matrices: the public class, file formats, builders and unit order."""
