#!/bin/bash
# Run a command in another root, with no network and with one folder shared at the same path. Needs root.
# Apptainer refuses to work in a chroot, so this pivots in a mount namespace of its own.
#
#   containers/enter.sh ROOT FOLDER COMMAND...
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
    exec unshare --mount --net --propagation private "$0" --inside "$@"
fi
root=$2 shared=$3
shift 3

mount --bind "$root" "$root"
mkdir -p "$root/.old" "$root$shared"
for folder in /proc /dev /sys; do
    mount --rbind "$folder" "$root$folder"
done
mount --bind "$shared" "$root$shared"
cd "$root"
pivot_root . .old
hash -r
umount --lazy /.old
cd "$shared"
exec env -i PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 "$@"
