"""Announces the quadrupole plugins."""
