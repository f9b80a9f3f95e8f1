"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(verbose: int, title: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that counts one iteration and shows its estimated error."""
    if not verbose:
        yield lambda error: None
        return
    from tqdm import tqdm

    with tqdm(desc=title, unit=" iterations") as bar:

        def show(error: float) -> None:
            bar.set_postfix_str(f"error={error:.1e}", refresh=False)
            bar.update()

        yield show


def say(line: str) -> None:
    """Print a line without breaking the bar."""
    from tqdm import tqdm

    tqdm.write(line, file=sys.stderr)
