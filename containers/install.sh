#!/bin/sh
# Install bids_sift in an image that has Python 3.11. The Dockerfile runs this.
#
#   install.sh SOURCE_FOLDER
set -eu

source=$1
prefix=/opt/bids_sift
work=$(mktemp -d)

python3 -m venv "$prefix"
"$prefix/bin/pip" install --no-cache-dir --no-deps --requirement "$source/requirements.lock" "$source"
"$prefix/bin/pip" check
ln -s "$prefix/bin/bids_sift" /usr/local/bin/bids_sift
# dcm2niix comes inside its wheel, and must find its libraries in this base. It exits with 3 after -v.
converter=$("$prefix/bin/python" -c "from bids_sift.intake.conversion import converter; print(converter())")
"$converter" -v | grep dcm2nii

# These runs test the installation and compile the kernels, which bids_sift/cache.py then copies to the user's cache.
mkdir "$prefix/kernels"
export BIDS_SIFT_KERNELS="$prefix/kernels" BIDS_SIFT_CACHE="$work" MPLCONFIGDIR="$work/matplotlib"
bids_sift demo "$work/demo"
bids_sift "$work/demo/bids" "$work/demo/out" group --search cells
bids_sift "$work/demo/bids" "$work/demo/out" group --checks identity
mv "$work"/kernels/* "$prefix/kernels"

chmod -R a+rX "$prefix"
rm -rf "$work"
