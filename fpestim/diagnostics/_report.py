"""One page on whether to believe a solution."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .._numerics.random import make_generator
from .._records import Fit
from .._simulation.coverage import outside, suggest_box
from .._validation import check_integer
from ..exceptions import DivergenceError
from ..solvers import Solution
from ..solvers._solution import fit_of
from ..spaces import Box
from ._common import bounds_that_bind, simulate_quietly, uniform_states

Table = list[list[str]]


@dataclass(repr=False, eq=False)
class AccuracyReport:
    """What :func:`accuracy_report` found. Print it, or show it in a notebook.

    Attributes
    ----------
    residuals : dict
        ``residuals[sample][equation]`` is the mean and the largest absolute residual. The sample
        is ``"box"`` or ``"simulation"``; an equation goes by the name of its control.
    binding : dict
        ``binding[sample][control, side]`` is the share of states at which that bound binds.
    outside : dict
        For each continuous state, the share of simulated periods outside the domain.
    suggested_box : Box or None
    notes : list of str
    solution_error : float
    error_sources : dict
        The solution's ``solution_error_`` and ``error_sources_``; NaN if it was not assessed.

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> from fpestim.models import StochasticGrowth
    >>> report = accuracy_report(ProjectionSolver(StochasticGrowth()).fit())
    >>> mean, largest = report.residuals["box"]["c"]
    >>> mean < largest < 1e-8
    True
    """

    title: str
    residuals: dict[str, dict[str, tuple[float, float]]]
    binding: dict[str, dict[tuple[str, str], float]]
    outside: dict[str, float]
    domain: Box
    suggested_box: Box | None
    notes: list[str]
    solution_error: float = np.nan
    error_sources: dict[str, float] = field(default_factory=dict)

    def _tables(self) -> list[Table]:
        samples = list(self.residuals)
        errors = [
            [
                "Residual",
                *(f"{sample}: {kind}" for sample in samples for kind in ("mean", "largest")),
            ]
        ]
        errors += [
            [name, *(f"{v:.1e}" for s in samples for v in self.residuals[s][name])]
            for name in self.residuals["box"]
        ]
        bounds = [["Bound binds", *self.binding]]
        bounds += [
            [f"{name}, {side}", *(f"{shares[name, side]:.1%}" for shares in self.binding.values())]
            for name, side in self.binding.get("box", ())
        ]
        states = [["State", "outside the box", "box", "suggested box"]]
        for j, (name, share) in enumerate(self.outside.items()):
            boxes = [box for box in (self.domain, self.suggested_box) if box is not None]
            ranges = [f"[{box.lower[j]:.4g}, {box.upper[j]:.4g}]" for box in boxes]
            states.append([name, f"{share:.1%}", *ranges])
        sources = [["Estimated error", f"{self.solution_error:.1e}"]]
        if not np.isnan(self.solution_error):
            sources += [[f"  {name}", f"{size:.1e}"] for name, size in self.error_sources.items()]
        return [table for table in (sources, errors, bounds, states) if len(table) > 1]

    def __repr__(self) -> str:
        def text(table: Table) -> str:
            widths = [max(map(len, column)) for column in zip(*table)]
            return "\n".join(
                "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
                for row in table
            )

        return "\n\n".join([self.title, *map(text, self._tables()), *self.notes])

    def _repr_html_(self) -> str:
        def html(table: Table) -> str:
            rows = (
                "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
                for row, tag in zip(table, ["th"] + ["td"] * len(table))
            )
            return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

        paragraphs = [f"<p>{escape(note)}</p>" for note in self.notes]
        return "".join(
            [f"<p><b>{escape(self.title)}</b></p>", *map(html, self._tables()), *paragraphs]
        )


def accuracy_report(
    solver: Any, *, n_samples: int = 2000, burn_in: int = 200, random_state: Any = 0
) -> AccuracyReport:
    """The estimated error, the residuals, the bounds that bind, and how well the box fits.

    Parameters
    ----------
    solver : Solution or fitted solver
        Without a model, only the residuals on the box are reported.
    n_samples : int, default=2000
        States on the box, and simulated states.
    burn_in : int, default=200
    random_state : int or Generator, default=0

    Examples
    --------
    >>> from fpestim import ProjectionSolver
    >>> from fpestim.models import StochasticGrowth
    >>> accuracy_report(ProjectionSolver(StochasticGrowth()).fit()).outside["z"] < 0.02
    True
    """
    fit, rng = fit_of(solver), make_generator(random_state)
    space, equations, notes = fit.space, fit.operator.equations, []
    samples = {"box": uniform_states(space, check_integer(n_samples, "n_samples"), rng)}
    if equations is not None:
        n_paths = min(n_samples, 200)
        try:
            paths = simulate_quietly(fit, n_samples // n_paths, n_paths, burn_in, rng)
            samples["simulation"] = paths.states.reshape(-1, space.n_dims)
        except DivergenceError as error:
            notes.append(str(error))
    residuals = {sample: _summarize(fit, X, sample, notes) for sample, X in samples.items()}
    binding = {sample: _binding(fit, X) for sample, X in samples.items() if equations is not None}
    shares, suggestion = {}, None
    if "simulation" in samples and space.domain.n_dims:
        shares = dict(
            zip(space.names or (), outside(space, samples["simulation"]).mean(0).tolist())
        )
        suggestion = suggest_box(space, samples["simulation"])
        if max(shares.values()) > 0.05 and fit.box is None:
            notes.append(f"Simulated states often leave the domain. Solve again on {suggestion!r}.")
    solution = Solution(fit, None)
    assessed = solution.solution_error_, solution.error_sources_
    return AccuracyReport(
        _title(fit), residuals, binding, shares, space.domain, suggestion, notes, *assessed
    )


def _title(fit: Fit) -> str:
    name, ending, n_steps = fit.operator.name, fit.ending, len(fit.ending.progress.history)
    if fit.horizon is not None:
        return f"{name}: period {fit.horizon.period} (from 0) of {n_steps}"
    if ending.reason == "n_periods":
        return f"{name}: after {n_steps} periods of learning"
    status = "converged" if ending.converged else f"NOT converged ({ending.reason})"
    return (
        f"{name}: {status} after {n_steps} iterations, iteration error {ending.progress.error:.1e}"
    )


def equation_names(fit: Fit, n_equations: int) -> list[str]:
    equations = fit.operator.equations
    if fit.operator.traits.maximizes:
        return ["value"]
    if equations is not None and n_equations == equations.n_controls:
        return list(equations.controls)
    return [f"f{j}" for j in range(n_equations)] if n_equations > 1 else ["f"]


def _summarize(fit: Fit, X: Array, sample: str, notes: list[str]) -> dict[str, tuple[float, float]]:
    errors = abs(fit.residuals(X))
    usable = np.isfinite(errors).all(1)
    if not usable.all():
        notes.append(
            f"The residual cannot be evaluated at {1 - usable.mean():.1%} of the {sample}'s "
            "states; they are left out."
        )
    errors = errors[usable] if usable.any() else errors
    return {
        name: (float(column.mean()), float(column.max()))
        for name, column in zip(equation_names(fit, errors.shape[1]), errors.T)
    }


def _binding(fit: Fit, X: Array) -> dict[tuple[str, str], float]:
    equations = fit.equations
    bounds = equations.bounds(X)
    if bounds is None:
        return {}
    binds = bounds_that_bind(fit, X, fit.policy(X))
    return {
        (name, side): float(binds[k][:, j].mean())
        for j, name in enumerate(equations.controls)
        for k, side in enumerate(("lower", "upper"))
        if np.isfinite(bounds[k][:, j]).any() and j >= equations.n_action_columns
    }
