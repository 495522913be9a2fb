#!/bin/bash
# Make a minimal Debian root from the mirror that apt is set up to use. A finished root is left as it is.
#
#   containers/bootstrap.sh SUITE FOLDER [DEBOOTSTRAP_OPTION...]
set -euo pipefail

suite=${1:?usage: bootstrap.sh SUITE FOLDER [DEBOOTSTRAP_OPTION...]}
root=${2:?usage: bootstrap.sh SUITE FOLDER [DEBOOTSTRAP_OPTION...]}
shift 2

[[ -e $root.done ]] && exit 0
if [[ -e $root ]]; then
    echo "$root: exists, but is not a finished root; remove it and run again" >&2
    exit 73
fi
# shellcheck disable=SC2016  # apt expands $(REPO_URI)
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
if [[ -z $mirror ]]; then
    echo "apt knows no Debian mirror; run apt-get update first" >&2
    exit 69
fi
# debootstrap mounts /proc in the root. In a namespace of its own, no mount outlives it.
unshare --mount debootstrap --variant=minbase "$@" "$suite" "$root" "$mirror"
rm -f "$root"/var/cache/apt/archives/*.deb
touch "$root.done"
