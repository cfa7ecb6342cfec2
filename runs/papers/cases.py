"""What the reproductions of the three papers on methods have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def discretized(model: Any, scheme: str, **options: Any) -> Any:
    """The model, after the transformation `lobatto.<scheme>`."""
    pyo.TransformationFactory(f"lobatto.{scheme}").apply_to(model, **options)
    return model


def blank_figure(width: float, height: float) -> Figure:
    """An empty figure; the size is in inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def one_plot(title: str, xlabel: str, ylabel: str, height: float = 3.8) -> tuple[Figure, Axes]:
    """A figure with one labelled pair of axes."""
    figure = blank_figure(6.0, height)
    return figure, figure.add_subplot(title=title, xlabel=xlabel, ylabel=ylabel)
