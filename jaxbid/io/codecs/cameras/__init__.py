"""The formats of phones and cameras that are read but not written."""
