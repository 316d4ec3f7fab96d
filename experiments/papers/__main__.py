"""Print every table, and draw every figure."""

import argparse
from pathlib import Path

from experiments.common import RESULTS
from experiments.papers import composite, csizmadia, full_newton, predictor, rates, weighted, wide

parser = argparse.ArgumentParser(prog="python -m experiments.papers", description=__doc__)
parser.add_argument("--long", action="store_true", help="also run 53 million weighted iterations")
parser.add_argument("--out", type=Path, default=RESULTS, help="the folder for pictures")
arguments = parser.parse_args()

for paper in (predictor, weighted, full_newton, wide, composite, rates, csizmadia):
    print(f"\n## {paper.__doc__}")
    paper.report(arguments.out)
if arguments.long:
    weighted.report_long_runs()
