"""Several files, or the planes of one, as the frames of a burst."""
