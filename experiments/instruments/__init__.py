"""Microscopes and telescopes: aberrations, photon counts and grids of PSFs."""
