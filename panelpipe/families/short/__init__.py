"""Yang, "Joint Tests for Dynamic and Spatial Effects in Short Panel Data Models with Fixed Effects", and a sandwich."""

from panelpipe.families.short.family import evaluate

__all__ = ["evaluate"]
