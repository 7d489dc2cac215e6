"""How the image becomes the observation."""
