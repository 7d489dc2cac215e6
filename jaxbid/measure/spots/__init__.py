"""The PSF that the stars of a frame, or the beads of a field, have in common. Nothing here loads JAX."""
