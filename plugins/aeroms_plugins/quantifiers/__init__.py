"""Quantifiers."""
