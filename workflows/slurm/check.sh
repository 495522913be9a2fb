#!/bin/bash
# Run a small dataset on a real one-node SLURM by both routes, and compare the results with a local run.
# Needs what one_node.sh needs, and bids_sift on the PATH. Every scan of BIDS_DIR is used, so 4 to 8 are enough,
# two of them T1w.
# With a SIF, and apptainer on the PATH, the array job also runs in that image.
#
#   workflows/slurm/check.sh BIDS_DIR NEW_WORK_DIR [SIF]
set -euo pipefail

here=$(dirname "$(realpath "$0")")
if [[ ${1:-} != --inside ]]; then
    (($# == 2 || $# == 3)) || { echo "usage: check.sh BIDS_DIR NEW_WORK_DIR [SIF]" >&2 && exit 64; }
    mkdir "$2"
    exec "$here/one_node.sh" "$2/slurm" "$0" --inside "$@"
fi
source=$(realpath "$2") sif=${4:+$(realpath "$4")}
work="$(realpath "$3")/it's 100% \$text, with spaces"
mkdir "$work"
cd "$work"

step() { echo "== [${SECONDS} s] $*"; }
fail() { echo "FAILED: $*" >&2 && exit 1; }
jobs_named() { squeue --noheader --states="$2" --format="%j $3" | sed -n "s/^bids_sift\.$1[^ ]* //p"; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
scan_is_running() { [[ -n $(jobs_named sub- running %i) ]]; }

wait_until() {
    for _ in {1..1200}; do
        "$@" && return
        sleep 0.5
    done
    fail "waited in vain for $*"
}

expect_exit() {
    local wanted=$1 code=0
    shift
    "$@" || code=$?
    ((code == wanted)) || fail "exit code $code, not $wanted: $*"
}

same_as_local() {
    local tables=("${2:-local}"/group/*.tsv)
    for table in "${tables[@]}"; do
        diff "$table" "$1/group/${table##*/}" || fail "$1: ${table##*/} differs from the local run's"
    done
    echo "$1: ${tables[*]##*/} equal the local run's, byte for byte"
}

submit() {
    "$here/submit.sh" --per-task 2 --mem-gb 3 --group-cpus 2 --group-mem-gb 5 --logs "logs of $1" "${@:2}" bids "$1" \
        -- --random-seed 0
}

step "The dataset, with one broken scan added, and a local run"
cp -rL --no-preserve=mode "$source" bids
mkdir -p bids/sub-broken/anat
echo "not an image" >bids/sub-broken/anat/sub-broken_T1w.nii.gz
expect_exit 65 bids_sift bids local participant group

step "Through Nipype's plugin"
expect_exit 65 bids_sift bids plugin participant group --use-plugin "$here/plugin.yml" --omp-nthreads 2
same_as_local plugin
wait_until queue_is_empty
squeue --states=all --format="%.4i %.28j %.10T %.5c %.8m"
[[ $(jobs_named sub- all %c | sort -u) == 2 ]] || fail "the scans' processors did not reach SLURM"
[[ $(jobs_named sub- all %m) == *1229M* ]] || fail "the scans' memory did not reach SLURM"
[[ $(jobs_named conclude all "%c %m") =~ ^2\ [0-9]{3,4}M$ ]] || fail "the group's requests did not reach SLURM"
! compgen -G "plugin/.bids_sift-work-*" || fail "a work folder is left"

step "--checks identity, locally and through the plugin"
for out in local-identity plugin-identity; do
    mkdir "$out" && cp -r local/sub-* local/dataset_description.json "$out"
done
bids_sift bids local-identity group --checks identity
bids_sift bids plugin-identity group --checks identity --use-plugin "$here/plugin.yml"
same_as_local plugin-identity local-identity
wait_until queue_is_empty

step "check, locally and through the plugin"
mkdir plain && mapfile -t images < <(find "$source" -name '*_T1w.nii*' | sort)
cp "${images[@]:0:2}" plain
bids_sift check plain --output local-check
bids_sift check plain --output plugin-check --use-plugin "$here/plugin.yml"
same_as_local plugin-check local-check
wait_until queue_is_empty

step "As an array with a dependent group job, from a list in which one label has no folder"
(cd bids && printf '%s\n' sub-*/ sub-absent | tr -d /) >participants.txt
submit array --participants participants.txt
wait_until queue_is_empty
cat "logs of array"/*/group.log
same_as_local array
[[ $(jobs_named participant all "%T %c %m" | sort -u) == "COMPLETED 1 3G" ]] || fail "the tasks' states or requests"
[[ $(jobs_named group all "%T %c %m") == "COMPLETED 2 5G" ]] || fail "the group job's state or requests"

if [[ -n $sif ]]; then
    step "As an array in the image"
    submit image --sif "$sif"
    wait_until queue_is_empty
    cat "logs of image"/*/group.log
    # The image's kernels are compiled for another processor model, so the last digits may differ.
    diff <(cut -f1-3 local/group/findings.tsv) <(cut -f1-3 image/group/findings.tsv) || fail "the findings differ"
    diff <(cut -f1-3 local/group/scans.tsv) <(cut -f1-3 image/group/scans.tsv) || fail "the scans differ"
fi

step "A cancelled task keeps the group level from running on part of the cohort"
read -r array _ < <(submit cancelled-array --sbatch --mem-per-cpu=1G)
scancel "$array"
wait_until queue_is_empty
grep "failed or was cancelled" "logs of cancelled-array"/*/group.log || fail "the group job's log does not say why"

step "A cancelled job ends the plugin's run, names the scan and empties the queue"
bids_sift bids cancelled participant --use-plugin "$here/plugin.yml" 2>cancelled.log &
wait_until scan_is_running
scancel "$(jobs_named sub- running %i | sed -n 1p)"
expect_exit 1 wait $!
cat cancelled.log
grep -q "processing sub-" cancelled.log || fail "the message does not name the scan"
grep -q "ended as CANCELLED" cancelled.log || fail "the message does not name the cause"
wait_until queue_is_empty

step "So does a job that fails before Python starts"
printf '%s\n' 'plugin: SLURM' 'plugin_args: {poll_seconds: 1, template: "#!/bin/bash -e\nno-such-command"}' >failing.yml
expect_exit 1 bids_sift bids failing participant --use-plugin failing.yml 2>failing.log
cat failing.log
grep -q "no-such-command" failing.log || fail "the message does not quote the job's log"
wait_until queue_is_empty

step "A job that sbatch refuses"
printf '%s\n' 'plugin: SLURM' 'plugin_args: {sbatch_args: --partition=none}' >refused.yml
expect_exit 64 bids_sift bids refused participant --use-plugin refused.yml

step "Ending bids_sift cancels its jobs"
bids_sift bids ended participant --use-plugin "$here/plugin.yml" &
wait_until scan_is_running
kill -TERM $!
expect_exit 143 wait $!
[[ -z $(squeue --noheader --states=pending,running) ]] || fail "jobs are left in the queue"
step "Passed"
