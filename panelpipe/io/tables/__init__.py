"""Reads tables from text, spreadsheets, typed files and frames."""
