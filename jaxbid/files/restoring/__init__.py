"""`deconvolve` on each part of a prepared image, in memory or in tiles that can be resumed."""
