"""A quick restoration with a candidate, and the two networks that read it."""
