"""The progress bar tells compiling from working, and how long the work will still take."""

import io
import sys
import threading

import pytest

from jaxbid.cli.terminal import Pace, progress_bar
from jaxbid.runtime.progress import compiling


def after(*steps):
    """Each step is its seconds, whether they went to the compiler, and the share that is then done."""
    pace = Pace()
    for seconds, is_compiling, done in steps:
        pace.tick(seconds, compiling=is_compiling)
        pace.reach(done)
    return pace


def test_steady_work_is_foretold_whatever_was_compiled_on_the_way():
    pace = after((2, False, 0.1), (30, True, 0.1), (2, False, 0.2), (2, False, 0.3))
    assert pace.left() == pytest.approx(14) and pace.in_words() == "about 14 s left"


def test_a_slow_search_does_not_lengthen_the_forecast_for_the_tiles():
    pace = Pace()
    for seconds, done, step in ((1, 0.05, "finding"), (20, 0.1, "restoring"), (1, 0.15, "restoring")):
        pace.tick(seconds, compiling=False)
        pace.reach(done, step)
    assert pace.left() == pytest.approx(17)


def test_the_recent_speed_counts():
    assert after((50, False, 0.2), (2, False, 0.3), (2, False, 0.4)).left() == pytest.approx(12)


def test_the_time_left_counts_down_between_reports_but_not_to_nothing():
    assert after((10, False, 0.5), (3, False, 0.5)).left() == pytest.approx(7)
    assert after((10, False, 0.5), (99, False, 0.5)).left() == pytest.approx(5)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([], ""),
        ([(9, False, 0.0)], ""),
        ([(0.2, False, 0.5)], ""),
        ([(60, False, 0.1)], "about 9 min left"),
        ([(3600, False, 0.25)], "about 3 h left"),
    ],
)
def test_the_words_suit_what_is_known(steps, words):
    assert after(*steps).in_words() == words


def test_a_terminal_is_told_of_compiling(monkeypatch):
    told = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "compiling" in text:
                told.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Terminal())
    for name, value in {"TERM": "xterm", "COLUMNS": "120"}.items():
        monkeypatch.setenv(name, value)
    with progress_bar("photo.jpg"), compiling():
        assert told.wait(30)
