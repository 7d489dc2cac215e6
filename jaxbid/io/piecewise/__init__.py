"""Images that are never held whole: arrays on disk, the tiles of an unfinished job, and their writing."""
