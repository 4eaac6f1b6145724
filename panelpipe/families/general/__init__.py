"""Tests that hold with gaps, common factors and a variance for each cell. They are in none of the papers."""

from panelpipe.families.general.family import evaluate

__all__ = ["evaluate"]
