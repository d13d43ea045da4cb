"""Announces the single-particle plugins."""
