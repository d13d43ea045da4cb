"""The science that the time-of-flight calibrators, integrators and figures share."""
