"""Passes over the panel: series recipes, evaluated on tiles with halos."""
