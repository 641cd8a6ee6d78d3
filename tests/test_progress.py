import io
import sys
import time

import pytest

from frailtyzoo._backend._progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def written(stream, monkeypatch, shown=True):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress("Work", 2, shown) as update:
        for done in (1, 2):
            time.sleep(0.3)
            update(done)
    return stream and stream.getvalue()


def test_a_log_gets_one_line(monkeypatch):
    (line,) = written(io.StringIO(), monkeypatch).splitlines()
    assert line.startswith("Work: 2/2")


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_a_screen_gets_a_moving_bar(monkeypatch, screen):
    text = written(screen(), monkeypatch)
    assert text.count("\r") > 1 and text.count("\n") == 1 and "2/2" in text


def test_nothing_is_written_unasked_or_without_a_console(monkeypatch):
    assert written(Terminal(), monkeypatch, shown=False) == ""
    assert written(None, monkeypatch) is None
