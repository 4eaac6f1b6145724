"""Doğan, Taşpınar and Bera, "Simple Tests for Social Interaction Models with Network Structures"."""

from panelpipe.families.network.family import evaluate

__all__ = ["evaluate"]
