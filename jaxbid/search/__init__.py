"""Finding an unknown PSF: several are proposed, and one judge chooses."""
