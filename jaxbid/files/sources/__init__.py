"""From what the user names as an input to one picture."""
