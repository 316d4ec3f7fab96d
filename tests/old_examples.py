"""Run the examples in the README and the manual of earlier releases, on the present code.

    python -m tests.old_examples COMMIT...

It needs the git history. What an example prints may have changed, and is not compared.
"""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
import traceback

from tests.conftest import ROOT
from tests.test_docs import BLOCK, run_line


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


def run_page(text):
    """Returns the number of blocks that ran."""
    names = {"__name__": "builtins"}
    blocks = [block for block in re.findall(BLOCK, text) if block[0] in ("python", "sh")]
    for language, code, _ in blocks:
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            run_line(line)
    return len(blocks)


def main(commits):
    failures = 0
    for commit in commits:
        files = git("ls-tree", "-r", "--name-only", commit, "README.md", "docs").split()
        count = 0
        for page in (name for name in files if name.endswith(".md")):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                try:
                    with contextlib.redirect_stdout(io.StringIO()):
                        count += run_page(git("show", f"{commit}:{page}"))
                except Exception:
                    failures += 1
                    print(f"{commit}:{page} failed\n{traceback.format_exc()}")
        print(f"{commit}: {count} blocks ran", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
