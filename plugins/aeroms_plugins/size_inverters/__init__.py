"""Size inverters."""
