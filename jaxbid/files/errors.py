"""How a file fails. Bad options and bad input are a `ValueError`, as in the rest of the library."""


class RestorationFailed(RuntimeError):
    """The input was fine, but no result could be computed or stored."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status
