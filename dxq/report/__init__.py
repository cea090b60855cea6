"""Reads a result folder and draws it."""
