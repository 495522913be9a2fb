#!/bin/bash
# Submit the participant level as a SLURM array, and a group job that waits for it. Prints the two job ids.
set -euo pipefail

usage() {
    cat <<'TEXT'
usage: submit.sh [OPTION...] BIDS_DIR OUT_DIR [-- BIDS_SIFT_OPTION...]

  --sif FILE           run in this image (default: the bids_sift on the PATH)
  --bind DIR           another folder that the image must see, such as that of --labels; repeatable
  --participants FILE  labels to process, one on each line (default: every sub-* folder)
  --per-task N         participants in each task (default: 20; raised to stay within 1,000 tasks)
  --cpus N, --mem-gb N              for each task (default: 1 and 4)
  --group-cpus N, --group-mem-gb N  for the group job (default: 4 and 16)
  --sbatch OPTION      passed to sbatch for both jobs, as in --sbatch --time=4:00:00; repeatable
  --logs DIR           where to make this run's folder of logs (default: bids_sift-logs)

Options after -- go to both levels. With --sif, give their paths in full.
TEXT
}

fail() {
    echo "error: $2" >&2
    exit "$1"
}

sif="" labels="" logs=bids_sift-logs per_task=20 cpus=1 mem_gb=4 group_cpus=4 group_mem_gb=16
binds=() folders=() sbatch_options=(--time=02:00:00)
while (($#)); do
    case $1 in
    -h | --help) usage && exit 0 ;;
    --) shift && break ;;
    -*) (($# > 1)) || fail 64 "$1 needs a value (see submit.sh --help)" ;;
    *) folders+=("$1") && shift && continue ;;
    esac
    case $1 in
    --per-task | --*cpus | --*mem-gb) [[ $2 =~ ^[1-9][0-9]*$ ]] || fail 64 "$1 must be a whole number above 0" ;;
    --sif | --bind | --participants) [[ -e $2 ]] || fail 66 "$1 $2: does not exist" ;;
    esac
    case $1 in
    --sif) sif=$(realpath -- "$2") ;;
    --bind) binds+=("$(realpath -s -- "$2")") ;;
    --participants) labels=$2 ;;
    --per-task) per_task=$2 ;;
    --cpus) cpus=$2 ;;
    --mem-gb) mem_gb=$2 ;;
    --group-cpus) group_cpus=$2 ;;
    --group-mem-gb) group_mem_gb=$2 ;;
    --sbatch) sbatch_options+=("$2") ;;
    --logs) logs=$2 ;;
    *) fail 64 "$1 is unknown; options of bids_sift go after -- (see submit.sh --help)" ;;
    esac
    shift 2
done
((${#folders[@]} == 2)) || fail 64 "BIDS_DIR and OUT_DIR are needed (see submit.sh --help)"
[[ -d ${folders[0]} ]] || fail 66 "${folders[0]}: no such folder"
for option in "$@"; do
    [[ $option != --participant[-_]label* ]] || fail 64 "every task would process these; use --participants FILE"
done
bids=$(realpath -- "${folders[0]}") out=$(realpath -m -- "${folders[1]}")

if [[ -n $sif ]]; then
    runtime=$(command -v apptainer || command -v singularity) || fail 69 "neither apptainer nor singularity is on the PATH"
    program=("$runtime" run --containall)
    for folder in "$bids" "$out" ${binds[@]+"${binds[@]}"}; do
        quoted=${folder//\"/\"\"} # --mount reads CSV, so unlike --bind it takes commas and colons
        program+=(--mount "type=bind,\"source=$quoted\",\"destination=$quoted\"")
    done
    program+=("$sif")
else
    runtime=$(command -v bids_sift) || fail 69 "bids_sift is not on the PATH; activate its environment, or give --sif"
    program=("$(realpath -s -- "$runtime")")
fi

participants=()
if [[ -n $labels ]]; then
    # The first word of each line. Byte-order marks, quotes and the zeros of UTF-16 are dropped.
    while read -r label; do
        if [[ -d $bids/sub-$label || " $* " == *" --derivatives"* ]]; then
            participants+=("$label")
        else
            echo "warning: $labels: $bids has no sub-$label, so it is left out" >&2
        fi
    done < <(LC_ALL=C tr -d '\000\273\277\357\376\377"' <"$labels" | tr '\r,;' '\n  ' |
        awk '$1 != "" && $1 != "participant_id" { sub(/^sub-/, "", $1); print $1 }' | sort -u)
else
    for folder in "$bids"/sub-*/; do
        [[ -d $folder ]] && folder=${folder%/} && participants+=("${folder##*/sub-}")
    done
fi
count=${#participants[@]}
((count)) || fail 18 "${labels:-$bids}: has no participants"
((per_task * 1000 >= count)) || per_task=$(((count + 999) / 1000))
tasks=$(((count + per_task - 1) / per_task))

mkdir -p -- "$out" "$logs"
run=$(mktemp -d "$(realpath -- "$logs")/$(date +%Y%m%d-%H%M%S)-XXXX")
printf 'sub-%s\n' "${participants[@]}" >"$run/participants.txt"
job=$(dirname "$(realpath "$0")")/job.sh
common=(--parsable --nodes=1 --ntasks=1 "${sbatch_options[@]}")
call=("${program[@]}" "$bids" "$out")

# The limits are options too, because --containall hides SLURM's variables.
array=$(sbatch "${common[@]}" --job-name=bids_sift.participant --output="${run//%/%%}/participant-%a.log" \
    --array="1-$tasks" --cpus-per-task="$cpus" --mem="${mem_gb}G" \
    "$job" participant "$run" "$per_task" "${call[@]}" participant --nprocs "$cpus" --mem-gb "$mem_gb" "$@")
array=${array%%;*}
# With afterok, one lost task would leave the group job in the queue for ever, and no log would say why.
group=$(sbatch "${common[@]}" --job-name=bids_sift.group --output="${run//%/%%}/group.log" \
    --dependency="afterany:$array" --cpus-per-task="$group_cpus" --mem="${group_mem_gb}G" \
    "$job" group "$run" "$tasks" "${call[@]}" group --nprocs "$group_cpus" --mem-gb "$group_mem_gb" "$@") ||
    fail 69 "the group job was refused; the array $array goes on (scancel $array stops it)"

echo "Submitted $count participants in $tasks tasks, and the group job. Logs: $run" >&2
echo "$array ${group%%;*}"
