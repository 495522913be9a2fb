#!/bin/bash
# Install the last commit in two fresh environments outside the checkout, from a wheel and from a git URL,
# and run the demo, repair and check in each. The first starts with an empty cache, which the second shares.
# pip's own settings say where the dependencies come from.
#
#   containers/check_install.sh
set -euo pipefail

repository=$(realpath "$(dirname "$0")/..")
# shellcheck source=containers/commands.sh
source "$repository/containers/commands.sh"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH PYTHONDONTWRITEBYTECODE NUMBA_CACHE_DIR
export BIDS_SIFT_CACHE=$work/cache
cd "$work"

check() {
    echo "== [${SECONDS} s] Installing $2"
    python3 -m venv "$1"
    "$1/bin/pip" install --quiet --no-compile "$2"
    echo "== [${SECONDS} s] The demo"
    mkdir "$1-demo"
    try_commands "$1-demo" env -C "$1-demo" "$work/$1/bin/bids_sift"
}

git clone --quiet "$repository" clone
python3 -m pip wheel --quiet --no-deps --wheel-dir dist ./clone
check wheel dist/bids_sift-*.whl
check git "git+file://$work/clone"
echo "== [${SECONDS} s] Passed"
