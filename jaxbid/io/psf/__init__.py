"""PSFs in image files and tables, and the repair of measured ones."""
