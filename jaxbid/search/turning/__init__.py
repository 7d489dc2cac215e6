"""A camera that turned about its axis, as one more candidate for the judge."""
