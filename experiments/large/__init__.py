"""Large images: their seams, their memory and their cost."""
