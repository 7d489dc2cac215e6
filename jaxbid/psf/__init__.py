"""From a file, a shape, beads, stars or optics to a PSF on an image's grid. Only rendering loads JAX."""
