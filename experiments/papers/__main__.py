"""Print every table, and draw every figure."""

import argparse
from pathlib import Path

from experiments.common import RESULTS, show
from experiments.papers import composite, csizmadia, full_newton, predictor, rates, weighted, wide

SUMMARY = [
    ("Darvay and Füstös", "local κ on Cₙ", "reproduced, reading γ as 0.09"),
    ("Darvay and Füstös", "iterations and times", "not comparable: other matrices and machine"),
    ("Darvay and Máthé", "Table 1", "fitted: w is chosen to match it"),
    ("Darvay and Máthé", "Table 2", "close, with the size of w fitted"),
    ("Haddou", "the bound on iterations", "holds from a large start, and fails from e"),
    ("Ma, Liu, Zhang and Cong", "Tables 1 to 4", "missed: only close, even with ρ and β₀ fitted"),
    ("Liang and Qian", "Table 1", "missed: it contradicts the step rule"),
    ("Mehrotra on Cₙ", "iterations", "nothing is published; the reference is our own"),
]

parser = argparse.ArgumentParser(prog="python -m experiments.papers", description=__doc__)
parser.add_argument("--long", action="store_true", help="also run 53 million weighted iterations")
parser.add_argument("--out", type=Path, default=RESULTS, help="the folder for pictures")
arguments = parser.parse_args()

for paper in (predictor, weighted, full_newton, wide, composite, rates, csizmadia):
    print(f"\n## {paper.__doc__}")
    paper.report(arguments.out)
if arguments.long:
    weighted.report_long_runs()
show("What was reproduced, fitted and missed", ("source", "figure", "outcome"), SUMMARY)
