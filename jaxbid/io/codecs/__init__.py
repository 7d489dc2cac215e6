"""One module per file format, each with `read(path) -> Picture` and `write(stream, picture, suffix)`.

`write` receives a picture already in a type and shape that the format holds, and may return the
names of metadata that it had to leave out. A format that is only read has no `write`. Where a file
can hold several images, `read` also takes the series. `open_large(path, series, above)`, if there
is one, leaves the pixels of a large file on disk.
"""
