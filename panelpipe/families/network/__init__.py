"""Doğan, Taşpınar and Bera, "Simple Tests for Social Interaction Models with Network Structures"."""

from panelpipe.families.network.tests import evaluate

__all__ = ["evaluate"]
