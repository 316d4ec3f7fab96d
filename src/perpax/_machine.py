"""What this installation has: optional libraries, cores, memory, and a way to warn."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
import os
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any


def require(module: str, extra: str, feature: str) -> Any:
    """Import a module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if not isinstance(error, ModuleNotFoundError):
            text = f"{feature} needs {package}, which is installed but does not load: {error}"
            raise ImportError(text) from error
        raise ImportError(
            f"{feature} needs {package}, from perpax's extra `{extra}`: pip install {package}"
        ) from error


def _is_inside(frame: Any, home: str) -> bool:
    """Whether a frame is perpax's, or PyTorch's wrapper that keeps a solver from being compiled."""
    module = frame.f_globals.get("__name__", "")
    return frame.f_code.co_filename.startswith(home) or module == "torch._dynamo.eval_frame"


def warn(text: str) -> None:
    """Issue a warning that names the caller's line, however deep in perpax it arises."""
    frame: Any = sys._getframe()
    level, home = 1, str(Path(__file__).parent)
    while frame.f_back and _is_inside(frame, home):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


@functools.cache
def most_threads() -> int:
    """What `OMP_NUM_THREADS` and the container's quota allow. Both are read once."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limits = [os.cpu_count() or 1, int(asked) if asked.isdecimal() else 0]
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files)
            quota, period = map(int, text.split())
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def usable_cores() -> int:
    """The same, within the cores that this process may run on now."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min(most_threads(), len(affinity(0))) if affinity else most_threads()


@functools.cache
def quick_compiler() -> dict[str, Any]:
    """XLA options that shorten compilation, for CPU programs that spend their time in native
    code.
    """
    # jaxlib 0.10 still has an older code generator, which is about three times as quick.
    return {"xla_cpu_use_fusion_emitters": False} if version("jaxlib").startswith("0.10.") else {}


def memory() -> int:
    """In bytes, within the container's limit if there is one."""
    if os.name != "posix":
        return 2**40
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no such file, or "max"
        return physical
