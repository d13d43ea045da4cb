"""Announces the exporters plugins."""
