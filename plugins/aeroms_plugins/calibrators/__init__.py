"""m/z calibrators."""
