"""From a picture and its options to checked arrays and arguments for `deconvolve`."""
