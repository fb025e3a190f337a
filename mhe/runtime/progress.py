"""The progress bar, for callers that ask for one."""

from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def tracked(items: Iterable[Item], total: int | None, label: str, shown: bool, above: bool = False) -> Iterable[Item]:
    """The items, with a bar on standard error while they come, if ``shown`` and that is a terminal or a notebook.

    With ``above``, messages appear above the bar. That takes over ``sys.stderr``, which only a whole program may do.
    """
    if not shown:
        return items
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return items  # Older versions of rich print a blank line even for a disabled bar.

    def follow() -> Iterable[Item]:
        with Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=above) as bar:
            yield from bar.track(items, total, description=label)

    return follow()
