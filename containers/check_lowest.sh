#!/bin/bash
# Run the demo with the lowest release of each dependency that pyproject.toml allows. Needs Python 3.11.
# An environment that an earlier run left in WORK_DIR is used again.
#
#   containers/check_lowest.sh WORK_DIR
set -euo pipefail

repository=$(realpath "$(dirname "$0")/..")
work=$(realpath -m "${1:?usage: check_lowest.sh WORK_DIR}")
unset PYTHONPATH PYTHONDONTWRITEBYTECODE NUMBA_CACHE_DIR
mkdir -p "$work"
cd "$work"

step() { echo "== [${SECONDS} s] $*"; }

step "Installing the lowest releases"
python3 - "$repository/pyproject.toml" >lowest.txt <<'PYTHON'
import sys, tomllib

with open(sys.argv[1], "rb") as stream:
    project = tomllib.load(stream)["project"]
for wanted in project["dependencies"] + project["optional-dependencies"]["dwi"]:
    print(wanted.replace(">=", "=="))
PYTHON
[[ -d venv ]] || python3 -m venv venv
venv/bin/pip install --quiet --no-compile --prefer-binary --requirement lowest.txt
venv/bin/pip install --quiet --no-deps --force-reinstall "$repository"
venv/bin/pip check
paste -s -d ' ' lowest.txt

step "The demo, and again with labels from a workbook and the search of large cohorts"
rm -rf demo
export BIDS_SIFT_CACHE=$work/cache
venv/bin/bids_sift demo demo
venv/bin/python -c "import csv, openpyxl
book = openpyxl.Workbook()
for row in csv.reader(open('demo/bids/participants.tsv'), delimiter='\t'):
    book.active.append(row)
book.save('demo/labels.xlsx')"
venv/bin/bids_sift demo/bids demo/out group --search cells --labels demo/labels.xlsx
test -s demo/out/group.html
step "Passed"
