"""A package on the server, with a submodule on each side."""

from . import labels
from .price import price

__all__ = ["labels", "price"]
