"""The aerosol time-of-flight mass spectrometer."""
