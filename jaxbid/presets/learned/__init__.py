"""The restoration under a learned prior, and the files that hold its numbers."""
