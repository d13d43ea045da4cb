"""Announces the mass plugins."""
