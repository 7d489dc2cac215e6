"""The making of the weights that the search ships with."""
