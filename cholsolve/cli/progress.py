"""A progress bar for terminals."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 0.5  # short work shows nothing
WIDTH = 30


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    start, is_shown = time.monotonic(), False

    def show(fraction: float) -> None:
        nonlocal is_shown
        if sys.stderr.isatty() and (elapsed := time.monotonic() - start) > QUIET_SECONDS:
            is_shown = True
            bar = "#" * round(WIDTH * fraction)
            print(f"\r{label} [{bar:.<{WIDTH}}] {fraction:4.0%} {elapsed:.0f} s", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if is_shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
