"""The high-resolution time-of-flight aerosol mass spectrometer."""
