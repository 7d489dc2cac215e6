"""The ways in which candidates are made."""
