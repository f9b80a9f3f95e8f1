"""What the displays share."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which comes with the plot extra, fpestim[plot]. In a "
            "clone: "
            'pip install ".[plot]"'
        ) from error
    return plt


class Display:
    """After ``plot``, ``ax_`` is the axes (an array, if there are several) in ``figure_``."""

    def _axes(self, ax: Any, n_panels: int = 1) -> list[Any]:
        """One axes per panel. A single given axes is shared by all."""
        plt = pyplot()
        if ax is None:
            columns = min(n_panels, 3)
            rows = -(-n_panels // columns)
            size = (6, 4) if n_panels == 1 else (3.8 * columns, 3 * rows)
            figure = plt.figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(rows, columns, i + 1) for i in range(n_panels)]
        axes = list(np.ravel(ax))
        if len(axes) not in (1, n_panels):
            raise ValueError(f"ax holds {len(axes)} axes; expected 1 or {n_panels}.")
        self.ax_ = axes[0] if len(axes) == 1 else np.array(axes)
        self.figure_ = axes[0].figure
        return axes * (n_panels // len(axes))


def position(variable: Any, names: Sequence[str], role: str) -> int:
    """A variable's column, from its name or its number."""
    if isinstance(variable, str) and variable in names:
        return list(names).index(variable)
    if isinstance(variable, int | np.integer) and 0 <= variable < len(names):
        return int(variable)
    raise ValueError(f"{variable!r} is not {role}: expected one of {list(names)}, or its position.")


def positions(variables: Any, names: Sequence[str], role: str) -> list[int]:
    if variables is None:
        return list(range(min(len(names), 9)))
    listed = variables if isinstance(variables, list | tuple) else [variables]
    return [position(variable, names, role) for variable in listed]
