"""Announces the mapped plugins."""
