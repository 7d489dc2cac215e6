"""`deconvolve`: checks, units, channels and tiles around the engine."""
