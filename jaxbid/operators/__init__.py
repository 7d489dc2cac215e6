"""Convolution, filters, canvases and resampling. Nothing here knows about probability."""
