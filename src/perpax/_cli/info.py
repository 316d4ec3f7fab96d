"""Show the versions, the devices and which linear algebra is in use."""

from __future__ import annotations

import argparse
from importlib.metadata import version

import jax

import perpax as px
from perpax._machine import usable_cores
from perpax._native import library


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(arguments: argparse.Namespace) -> int:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy", "scipy"))
    reason = library.unavailable()
    compiled = not reason and jax.default_backend() == "cpu"
    print(f"perpax {px.__version__} with {libraries}")
    print("devices: " + ", ".join(f"{d.platform}:{d.id} ({d.device_kind})" for d in jax.devices()))
    state = reason or f"loaded ({library.compiled().instruction_set()})"
    print(f"native code: {state}, {usable_cores()} usable cores")
    print(f"active path: {'native code' if compiled else 'pure JAX'}")
    return 0
