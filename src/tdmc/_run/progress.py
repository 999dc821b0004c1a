"""The progress bar."""

import math
import sys
import threading
import time
from typing import Any

from tdmc._engine.pace import Control

QUIET_SECONDS = 1.0  # a job that ends sooner shows no bar unless one is asked for


class _TextBar:
    """For notebooks, where rich's bar would need widgets."""

    def __init__(self) -> None:
        self._text = ""

    def update(self, task: object, *, description: str, completed: float, total: float) -> None:
        text = f"\r{description:<30}{min(completed / max(total, 1), 1):4.0%}"
        if text != self._text:
            self._text = text
            print(text, end="", file=sys.stderr, flush=True)

    def stop(self) -> None:
        print(file=sys.stderr)


class Progress:
    """A bar on standard error. With `show=None`, only for a long job on a terminal or notebook."""

    def __init__(self, show: bool | None) -> None:
        self._notebook = "ipykernel" in sys.modules
        watched = self._notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._show = watched if show is None else show
        self._delay = 0 if show else QUIET_SECONDS
        self._began = time.perf_counter()
        self._lock = threading.Lock()
        self.restart("", 0.0)
        self._bar: Any = None
        self._task: Any = None

    def restart(self, label: str, total: float) -> None:
        self.label = label
        self.total = total
        self.done = 0.0

    def describe(self) -> str:
        label = self.label or "Starting"
        return f"{label}: {self.done / self.total:.0%} done" if 0 < self.total < math.inf else label

    def __enter__(self) -> None:
        self._began = time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = None

    def advance(self, amount: float) -> None:
        with self._lock:
            self.done += amount
            if self._show and time.perf_counter() - self._began >= self._delay:
                self._bar = self._bar or (_TextBar() if self._notebook else self._rich_bar())
                figures = {"completed": self.done, "total": min(self.total, 1e18)}
                self._bar.update(self._task, description=self.label, **figures)

    def _rich_bar(self) -> Any:
        from rich.console import Console
        from rich.progress import Progress as Bar

        bar = Bar(console=Console(stderr=True), transient=self._delay > 0)
        self._task = bar.add_task(self.label)
        bar.start()
        return bar


class Shown(Control):
    """For work that has a bar, and no budget."""

    def __init__(self, bar: Progress) -> None:
        super().__init__()
        self._bar = bar

    def report(self, progress: float, walker_steps: int) -> None:
        super().report(progress, walker_steps)
        self._bar.advance(progress)
