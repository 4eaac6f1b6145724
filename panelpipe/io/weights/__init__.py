"""Reads and builds weights, and puts units in an order that keeps neighbours close."""
