"""Munnell's panel of 48 US states over 1970-86, and their borders. CREDITS.md gives the sources."""

from pathlib import Path

__all__ = ["DATA", "FORMULA", "WEIGHTS"]

DATA = Path(__file__).with_name("munnell.csv")
"""Units are in the column `state` and periods in `year`."""
WEIGHTS = Path(__file__).with_name("states48.gal")
FORMULA = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
