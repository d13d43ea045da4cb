"""Peak integrators."""
