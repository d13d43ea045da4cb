"""Announces the detection-limits plugins."""
