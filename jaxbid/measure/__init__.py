"""What can be read off an image or a PSF without a fit. NumPy only, so nothing is compiled."""
