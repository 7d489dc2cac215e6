"""Models, methods and posteriors in files."""
