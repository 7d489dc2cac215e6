"""One module per file format, each with `read(path) -> Picture` and `write(stream, picture, suffix)`.

`write` receives a picture already in a type and shape that the format holds, and may return the
names of metadata that it had to leave out.
"""
