"""Builds the optional native code. Everything else is declared in pyproject.toml."""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

jaxlib = find_spec("jaxlib")
headers = [str(Path(p) / "include") for p in jaxlib.submodule_search_locations] if jaxlib else []

strict = os.environ.get("PERPAX_STRICT_BUILD") == "1"  # a compiler warning then fails the build
stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free-threaded Python has none


class BuildInParallel(build_ext):
    """setuptools compiles the files of one extension in turn."""

    def build_extension(self, ext: Extension) -> None:
        compile_in_turn = self.compiler.compile

        def compile_together(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                objects = pool.map(lambda source: compile_in_turn([source], **options), sources)
                return [path for paths in objects for path in paths]

        self.compiler.compile = compile_together
        super().build_extension(ext)


setup(
    cmdclass={"build_ext": BuildInParallel},
    ext_modules=[
        Extension(
            "perpax._native._compiled",
            sources=sorted(map(str, Path("src/perpax/_native").glob("*/*.cc"))),
            depends=[str(path) for path in Path("src/perpax/_native").glob("*/*.h")],
            extra_compile_args=[
                "-std=c++17",
                "-O2",
                "-g0",
                *(f"-isystem{folder}" for folder in headers),
                "-Wall",
                "-Wextra",
                "-Wno-psabi",  # it is about vectors in exported functions, and none has any
                *(["-Werror"] if strict else []),
                "-fvisibility=hidden",
                "-ffp-contract=fast",
                "-fno-math-errno",
                "-fno-wrapv",  # Python's own flags turn on wrapping, which slows every loop
                "-fstrict-overflow",
            ],
            py_limited_api=stable_abi,
            language="c++",
            optional=not strict,  # with no compiler, perpax installs and uses plain JAX
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if stable_abi else {},
)
