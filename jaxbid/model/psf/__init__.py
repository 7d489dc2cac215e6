"""What is believed of a PSF: its formula or its prior."""
