"""Announces the size plugins."""
