"""Announces the instrument."""
