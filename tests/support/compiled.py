"""Lets the same tests run on the compiled build, where they cannot replace the daemon's functions."""

import inspect
import pkgutil
import sys

import pytest

from peerd.api import node


def _is_compiled(module):
    return getattr(module, "__file__", "").endswith(".so") and module.__name__.startswith("peerd.")


IS_COMPILED = _is_compiled(node)
_WHY = "it replaces code, and compiled callers would not notice"

replaces_code = pytest.mark.skipif(IS_COMPILED, reason=_WHY)


def _is_bound_early(owner, name):
    """True for a compiled function, method or class, as its own module or class holds it."""
    home = (
        owner
        if inspect.ismodule(owner)
        else sys.modules[(owner if type(owner) is type else type(owner)).__module__]
    )
    held = inspect.getattr_static(owner, name, None)
    return (
        _is_compiled(home)
        and (inspect.isroutine(held) or inspect.isclass(held))
        and not inspect.isdatadescriptor(held)
    )


def skip_when_code_is_replaced():
    set_attribute = pytest.MonkeyPatch.setattr

    def checked(self, target, name, *value, **options):
        owner, attribute = target, name
        if isinstance(target, str):
            path, _, attribute = target.rpartition(".")
            owner = pkgutil.resolve_name(path)
        if _is_bound_early(owner, attribute):
            pytest.skip(_WHY)
        set_attribute(self, target, name, *value, **options)

    pytest.MonkeyPatch.setattr = checked
