"""The pipeline: an `Image` is estimated into a `Plan`, and restored tile by tile into a `Restoration`.

`axes`, `options` and `image` do not load JAX, so that a refusal does not wait for it.
"""


class RestorationFailed(RuntimeError):
    """The input was fine, but no result could be computed or stored. Bad input is a `ValueError`."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status
