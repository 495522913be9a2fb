#!/bin/bash
# Build both images from the last commit and run the demo, repair and check in each,
# with no registry and no daemon.
# Needs root on Debian, Python 3.11, debootstrap and buildah, and 10 GB in WORK_DIR.
# Debian roots and wheels that an earlier run left in WORK_DIR are used again.
# Name steps to run only those; the last two use the image that build left.
#
#   containers/check.sh WORK_DIR [build] [docker] [apptainer]
set -euo pipefail

here=$(dirname "$(realpath "$0")")
work=$(realpath -m "${1:?usage: check.sh WORK_DIR [build] [docker] [apptainer]}")
shift
(($#)) || set -- build docker apptainer
user=54321 # has no name and no home in the images
export BUILDAH_ISOLATION=chroot
# shellcheck source=containers/commands.sh
source "$here/commands.sh"

step() { echo "== [${SECONDS} s] $*"; }
buildah() { command buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs "$@"; }
in_sid() { "$here/enter.sh" "$work/sid" "$work" "$@"; }

empty_folder() {
    rm -rf "$1"
    install -d -o "$user" -g "$user" "$1"
}

check_build() {
    step "Source, wheels and base image"
    rm -rf "$work/source" "$work/storage" "$work/run"
    mkdir -p "$work/source"
    git -C "$here/.." archive HEAD | tar -x -C "$work/source"
    if ! cmp -s "$work/source/requirements.lock" "$work/wheels/requirements.lock"; then
        python3 -m pip wheel --quiet --wheel-dir "$work/wheels" --requirement "$work/source/requirements.lock" hatchling
        cp "$work/source/requirements.lock" "$work/wheels/"
    fi
    "$here/bootstrap.sh" bookworm "$work/bookworm" --include=python3-venv
    local base
    base=$(buildah from scratch)
    buildah add --quiet "$base" "$work/bookworm" /
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
    buildah commit --quiet --rm "$base" base

    step "Building the Dockerfile, with no network"
    export -f buildah
    export work
    # shellcheck disable=SC2016  # the inner shell expands these
    unshare --net bash -c 'buildah "$@"' - bud --pull-never --format docker --tag bids_sift \
        --volume "$work/wheels:/wheels:ro" --build-arg BASE=localhost/base \
        --build-arg PIP_NO_INDEX=1 --build-arg PIP_FIND_LINKS=/wheels "$work/source"
}

check_docker() {
    step "The demo in the image: user $user, read-only root, no home, no network"
    # buildah has no --read-only, so the image's files are mounted read-only here and entered with its settings.
    local container root environment entrypoint
    container=$(buildah from --pull-never localhost/bids_sift)
    root=$(buildah mount "$container")
    mapfile -t environment < <(buildah inspect --format '{{range .OCIv1.Config.Env}}{{println .}}{{end}}' "$container" | grep .)
    entrypoint=$(buildah inspect --format '{{index .OCIv1.Config.Entrypoint 0}}' "$container")
    empty_folder "$work/docker-demo"
    # shellcheck disable=SC2016
    try_commands "$work/docker-demo" unshare --mount --net --pid --fork bash -euc '
        root=$1 data=$2 user=$3
        shift 3
        mount --bind "$root" "$root"
        mount -o remount,bind,ro "$root"
        mount -t proc proc "$root/proc"
        mount --rbind /dev "$root/dev"
        mount -t tmpfs -o size=64m tmpfs "$root/tmp"
        mount --bind "$data" "$root/mnt"
        chroot --userspec="$user:$user" --groups="" "$root" env -i -C /mnt HOME=/ "$@"
        echo "Left in /tmp:" $(du -sh "$root/tmp" | cut -f1) $(ls -A "$root/tmp")
        echo "Kernels compiled in this run: $(find "$root/tmp" -name "*.nbc" -newer "$root/opt/bids_sift/kernels" | wc -l)"
    ' - "$root" "$work/docker-demo" "$user" "${environment[@]}" "$entrypoint"
}

check_apptainer() {
    step "Building singularity.def, with no network"
    "$here/bootstrap.sh" sid "$work/sid" --include=apptainer
    echo "127.0.0.1 localhost" >"$work/sid/etc/hosts"
    in_sid sh -c "id ordinary >/dev/null 2>&1 || useradd --create-home --uid $user ordinary"
    rm -f "$work/bids_sift.tar"
    buildah push --quiet localhost/bids_sift "docker-archive:$work/bids_sift.tar"
    # The usual level of compression takes minutes, and changes nothing but the size.
    in_sid apptainer build --force --disable-cache --mksquashfs-args "-comp gzip -Xcompression-level 1" \
        --build-arg BOOTSTRAP=docker-archive \
        --build-arg BASE="$work/bids_sift.tar" "$work/bids_sift.sif" "$work/source/singularity.def"

    step "The demo under apptainer run --containall, as an ordinary user"
    empty_folder "$work/apptainer-demo"
    try_commands "$work/apptainer-demo" \
        in_sid setpriv --reuid "$user" --regid "$user" --clear-groups env HOME=/home/ordinary \
        apptainer run --containall --bind "$work/apptainer-demo:/mnt" --pwd /mnt "$work/bids_sift.sif"
}

for kind in "$@"; do
    [[ $kind =~ ^(build|docker|apptainer)$ ]] || { echo "$kind: must be build, docker or apptainer" >&2 && exit 64; }
done
for kind in "$@"; do
    "check_$kind"
done
step "Passed: $*"
