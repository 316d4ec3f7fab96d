import os
from importlib.metadata import version
from pathlib import Path

# Tests spend their time compiling, and two workers share the cores.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    # An older code generator, which is three times as quick. Later releases lack it.
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

from perpax._interpreter import call

jax.config.update("jax_enable_x64", True)
call.RAISES_ERRORS = True

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("PERPAX_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "lcp").is_dir():
        pytest.skip("the public problems are absent; set PERPAX_DATA to their folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Compiled programs hold memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
