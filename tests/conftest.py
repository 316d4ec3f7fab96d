import os
from importlib.metadata import version
from pathlib import Path

# Tests spend their time compiling, and two workers share the cores.
FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # its older code generator is three times as quick
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

jax.config.update("jax_enable_x64", True)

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
