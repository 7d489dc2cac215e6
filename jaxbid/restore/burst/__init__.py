"""Many frames of one scene: registered, given a PSF each, merged into one, and restored."""
