"""PSFs that change over the frame or with depth, and the files that hold them."""
