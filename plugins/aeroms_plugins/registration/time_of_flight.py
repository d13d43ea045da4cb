"""Announces the time-of-flight plugins."""
