"""The formats of microscopes, which are read but not written."""
