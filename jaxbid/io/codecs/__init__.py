"""The functions that read and write each format, which `jaxbid.io.formats` lists.

A reader takes a path and, where a file can hold several images, the series. A writer takes a stream, a
picture that already has a type and shape that the format holds, and the suffix. It may return the names of
metadata that it had to leave out.
"""
