"""Leiluo, "Robust LM Tests for Spatial Dynamic Panel Data Models under both Parametric and Distributional
Misspecifications", and a sandwich test for many units.
"""

from panelpipe.families.dynamic.family import evaluate

__all__ = ["evaluate"]
