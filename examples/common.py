"""What the examples share: their command line, a stopwatch, a progress line and their checks."""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def command_line(description: str | None, size: int, meaning: str) -> argparse.ArgumentParser:
    def at_least_four(text: str) -> int:
        if not text.isdecimal() or int(text) < 4:
            raise argparse.ArgumentTypeError("must be a whole number of 4 or more")
        return int(text)

    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=at_least_four, default=size, help=f"{meaning} (default: {size})")
    picture = f"{Path(sys.argv[0]).stem}.png"
    parser.add_argument("--plot", nargs="?", const=picture, metavar="FILE", help=f"save a picture (default: {picture})")
    return parser


class Stopwatch:
    def __init__(self) -> None:
        self.laps: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.laps[phase].append(time.perf_counter() - start)

    def report(self) -> None:
        """The median leaves out the compilation that a very first call includes."""
        print(f"\n{'phase':26}{'calls':>6}{'total s':>10}{'median ms':>12}")
        for phase, laps in filter(lambda item: item[1], self.laps.items()):
            print(f"{phase:26}{len(laps):6}{sum(laps):10.2f}{1e3 * sorted(laps)[len(laps) // 2]:12.2f}")
        print()


def show_progress(label: str, done: float, total: float) -> None:
    if sys.stderr.isatty():
        print(f"\r{label}: {done / total:4.0%}" if done < total else "\r\x1b[K", end="", file=sys.stderr, flush=True)


def check(name: str, value: float, low: float, high: float, quietly: bool = False) -> None:
    is_good = low <= value <= high
    if not quietly:
        print(f"{name}: {value:.3g} (expected {low:.3g} to {high:.3g}) {'ok' if is_good else 'FAILED'}")
    if not is_good:
        sys.exit(1)


@contextmanager
def picture(path: str, height: float = 4) -> Iterator[Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, height), layout="constrained")
    yield figure.subplots(1, 2)
    figure.savefig(path, dpi=120)
    print(f"saved {path}")


def draw_field(axes: Any, mesh: Any, values: Any, title: str) -> None:
    image = axes.tripcolor(*mesh.p, mesh.t.T, values, shading="gouraud", cmap="inferno")
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    axes.set(title=title, aspect="equal", xlabel="x", ylabel="y")
