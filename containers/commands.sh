# shellcheck shell=bash
# What an installation must be able to do. The scripts that check one source this file.

# The repository has no DICOM. This may name an export with two scans of a head or more.
dicom=${BIDS_SIFT_CHECK_DICOM:-$(dirname "$(realpath "${BASH_SOURCE[0]}")")/../../shared/data/dicom/canon.tar.xz}

checksums() { (cd "$1" && find . -path ./code -prune -o -type f -print0 | sort -z | xargs -0 sha256sum); }

# try_commands FOLDER PROGRAM...: the program must start bids_sift with FOLDER as its working directory.
try_commands() {
    local folder=$1 before
    shift
    "$@" demo .
    test -s "$folder/out/group.html"
    grep -q _bold "$folder/out/group/scans.tsv"

    echo "== [${SECONDS} s] repair, and its undo"
    before=$(checksums "$folder/bids")
    "$@" repair bids --moves out/group/repairs.tsv --apply
    [[ $(checksums "$folder/bids") != "$before" ]]
    "$@" repair bids --undo
    [[ $(checksums "$folder/bids") == "$before" ]]

    echo "== [${SECONDS} s] check, on two folders that share a person"
    mkdir "$folder/train" "$folder/test"
    cp "$folder"/bids/sub-08/ses-1/anat/*_T1w.nii.gz "$folder/train/1.nii.gz"
    cp "$folder"/bids/sub-08/ses-2/anat/*_T1w.nii.gz "$folder/test/2.nii.gz"
    "$@" check train test --output leaks
    grep -q overlap "$folder/leaks/group/findings.tsv"

    if [[ -f $dicom ]]; then
        echo "== [${SECONDS} s] check, on DICOM"
        cp "$dicom" "$folder/"
        "$@" check "${dicom##*/}" --output visit
        grep -q '#' "$folder/visit/group/scans.tsv"
    else
        echo "NOT CHECKED: DICOM. Set BIDS_SIFT_CHECK_DICOM to a zip or tar archive of it."
    fi
}
