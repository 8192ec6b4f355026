"""The progress bar of both command lines."""

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


def progress_bar(unit: str = "") -> Progress:
    """On standard error, and only in a terminal. Descriptions hold file names, so they are never read as markup.

    It counts in the `unit`, or else in percent.
    """
    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        *([MofNCompleteColumn(), TextColumn(f"{unit},")] if unit else [TaskProgressColumn()]),
        TimeRemainingColumn(),
        TextColumn("left"),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=4,
        speed_estimate_period=300,
    )
