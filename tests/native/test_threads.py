"""Threads and signals on a machine that others use too."""

import os
import sys

import pytest

from perpax._native import library
from tests.helpers import python

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not library.compiled() or len(os.sched_getaffinity(0)) < 2,
    reason="needs Linux, two cores and the native code",
)
START = """
import os, signal, threading, numpy as np, perpax as px
def new_threads():
    before = set(os.listdir("/proc/self/task"))
    assert px.solve_lcp(np.eye(32), -np.ones((5000, 32))).success.all()
    return set(os.listdir("/proc/self/task")) - before
"""


def test_the_environment_limits_the_threads():
    python("-c", START + "assert not new_threads()", OMP_NUM_THREADS="1")


def test_a_change_of_affinity_is_followed():
    code = """
cores = os.sched_getaffinity(0)
px.solve_lcp(np.eye(2), np.ones(2))
os.sched_setaffinity(0, {min(cores)})
assert not new_threads()
os.sched_setaffinity(0, cores)
assert new_threads()
"""
    python("-c", START + code, OMP_NUM_THREADS="2")


def test_a_signal_ends_a_native_batch():
    code = """
from perpax._native import library
M, q = np.eye(200) + 1, -np.ones((20_000, 200))
outputs = [np.zeros_like(q) for _ in range(3)] + [np.zeros(len(q), t) for t in "dii"]
signal.signal(signal.SIGALRM, signal.default_int_handler)
call = library.compiled().call
signal.setitimer(signal.ITIMER_REAL, 0.02)
try:
    call(0, 2, (), (M, q), tuple(outputs))
except KeyboardInterrupt:
    assert not outputs[0][-1].any()
else:
    raise AssertionError
"""
    python("-c", START + code)


def test_an_install_with_no_native_code_says_so_once():
    code = """
import logging, numpy as np, perpax as px
from perpax._native import library
library._MODULE += "_absent"
said = []
logging.getLogger("perpax").addFilter(said.append)
for _ in range(2):
    px.solve_lcp(np.eye(40), -np.ones(40))
assert len(said) == 1 and "without its native code" in said[0].getMessage()
"""
    python("-c", code)
