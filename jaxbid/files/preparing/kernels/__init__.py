"""From what the option `psf` gives to the arrays that suit one image."""
