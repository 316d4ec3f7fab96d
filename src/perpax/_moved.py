"""The modules that public names lived in before, so that the pickles of every release still load.

A pickle names a class or a function by its module. Each old module is a stand-in that offers the
public names.
"""

from __future__ import annotations

import sys
from types import ModuleType

_OLD_MODULES = """
    _backend _backend.arrays _backend.tridiagonal _lcp _vi methods._auto _core.solution
    _solve _solve.avi _solve.check _solve.lcp _solve.vi
    _calls _calls.avi _calls.check _calls.contact _calls.hlcp _calls.lcp _calls.unroll _calls.vi
"""


def keep_old_modules(*public: ModuleType) -> None:
    names = {name: getattr(module, name) for module in public for name in module.__all__}
    for path in _OLD_MODULES.split():
        stand_in = sys.modules[f"perpax.{path}"] = ModuleType(f"perpax.{path}")
        vars(stand_in).update(names)
