#!/bin/bash
# Run the tests with the lowest release of each dependency that pyproject.toml allows. Needs Python 3.11.
# An environment that an earlier run left in WORK_DIR is used again. Further arguments go to pytest.
#
#   containers/check_lowest.sh WORK_DIR [PYTEST_ARGUMENT...]
set -euo pipefail

repository=$(realpath "$(dirname "$0")/..")
work=$(realpath -m "${1:?usage: check_lowest.sh WORK_DIR [PYTEST_ARGUMENT...]}")
shift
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
# The tools that only the tests need take whatever releases fit beside these.
venv/bin/pip install --quiet --no-compile --prefer-binary --requirement lowest.txt --editable "${repository}[test]"
venv/bin/pip check
paste -s -d ' ' lowest.txt

step "The tests"
export BIDS_SIFT_CACHE=$work/cache PATH=$work/venv/bin:$PATH
cd "$repository"
pytest --numprocesses 2 --dist loadfile -p no:cacheprovider "$@"
step "Passed"
