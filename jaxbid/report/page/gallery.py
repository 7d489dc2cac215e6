"""The entries of a batch, with the doubtful first, kept within one page's bytes as they come in."""

import heapq
import math

from jaxbid.report.page import budgets, encoding, wording
from jaxbid.report.page.entries import Entry


class Gallery:
    """If there are too many pictures, those of the most trusted results go."""

    def __init__(self) -> None:
        self._entries: list[Entry] = []
        # A heap of the entries that have pictures, with the last of the page on top.
        self._shown: list[tuple[tuple[float, ...], int, int]] = []
        self._bytes = 0

    def add(self, entry: Entry) -> None:
        self._entries.append(entry)
        if "pictures" in entry:
            size = len(encoding.as_json(entry["pictures"]))
            heapq.heappush(
                self._shown, (tuple(-each for each in _trust(entry)), 1 - len(self._entries), size)
            )
            self._bytes += size
        while self._bytes > budgets.BATCH:
            _, number, size = heapq.heappop(self._shown)
            del self._entries[-number]["pictures"]
            self._bytes -= size

    def in_order(self) -> list[Entry]:
        return sorted(self._entries, key=_trust)


def _trust(entry: Entry) -> tuple[float, ...]:
    gain = entry.get("gain")
    return wording.KINDS.index(entry["kind"]), math.inf if gain is None else gain
