"""How many bytes a page may have."""

# The rest of 5 MB is for the markup, the styles and the scripts.
ONE_RESULT = 4_900_000
# For the pictures of all the results of a batch.
BATCH = 20_000_000
# Less would show too little to judge by.
_LEAST_SHARE = 150_000


def share_of(count: int) -> int:
    """For each of `count` results on one page."""
    return min(max(BATCH // count, _LEAST_SHARE), ONE_RESULT)
