"""A shape as numerical functions of all its instances at once, with exact derivatives."""

from .kernel import Kernel, kernel_for, multiplied
from .mapping import Mapped, evaluate

__all__ = ["Kernel", "Mapped", "evaluate", "kernel_for", "multiplied"]
