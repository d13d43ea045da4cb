"""The quadrupole aerosol mass spectrometer."""
