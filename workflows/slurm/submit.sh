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
  --no-mem             ask sbatch for no memory, where the site forbids it; the sizes above still limit bids_sift
  --sbatch OPTION      passed to sbatch for both jobs, as in --sbatch --time=4:00:00; repeatable.
                       A --mem, --mem-per-cpu or --mem-per-gpu given here replaces the request for memory.
  --logs DIR           where to make this run's folder of logs (default: bids_sift-logs)

Options after -- go to both levels. With --sif, give their paths in full.
TEXT
}

fail() {
    echo "error: $2" >&2
    exit "$1"
}

sif="" labels="" logs=bids_sift-logs per_task=20 cpus=1 mem_gb="" group_cpus=4 group_mem_gb=""
ask_memory=1 binds=() folders=() sbatch_options=(--time=02:00:00)
while (($#)); do
    case $1 in
    -h | --help) usage && exit 0 ;;
    --) shift && break ;;
    --no-mem) ask_memory=0 && shift && continue ;;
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

# SLURM takes only one request for memory. The user's own wins, from the command line or from the environment.
own=${SBATCH_MEM_PER_NODE:+--mem=$SBATCH_MEM_PER_NODE}
own=${own:-${SBATCH_MEM_PER_CPU:+--mem-per-cpu=$SBATCH_MEM_PER_CPU}}
own=${own:-${SBATCH_MEM_PER_GPU:+--mem-per-gpu=$SBATCH_MEM_PER_GPU}}
for index in "${!sbatch_options[@]}"; do
    case ${sbatch_options[index]} in
    --mem=* | --mem-per-[cg]pu=*) own=${sbatch_options[index]} ;;
    --mem | --mem-per-[cg]pu) own=${sbatch_options[index]}=${sbatch_options[index + 1]:-} ;;
    esac
done
[[ -z $own ]] || ask_memory=0

# The GB that the user's own request gives a job with $1 processors, or $2 where that cannot be told.
granted_gb() {
    awk -v request="$own" -v cpus="$1" -v otherwise="$2" 'BEGIN {
        split(request, part, "=")
        unit = match(toupper(part[2]), /[KMGT]/) ? index("KMGT", toupper(substr(part[2], RSTART, 1))) : 2
        gb = int(part[2]) * 1024 ^ (unit - 3) * (part[1] == "--mem-per-cpu" ? cpus : 1)
        print (gb > 0 ? gb : otherwise)
    }'
}
mem_gb=${mem_gb:-$(LC_ALL=C granted_gb "$cpus" 4)} group_mem_gb=${group_mem_gb:-$(LC_ALL=C granted_gb "$group_cpus" 16)}
task_size=(--cpus-per-task="$cpus") group_size=(--cpus-per-task="$group_cpus")
if ((ask_memory)); then
    task_size+=(--mem="${mem_gb}G") group_size+=(--mem="${group_mem_gb}G")
fi

# The limits are options too, because --containall hides SLURM's variables.
array=$(sbatch "${common[@]}" --job-name=bids_sift.participant --output="${run//%/%%}/participant-%a.log" \
    --array="1-$tasks" "${task_size[@]}" \
    "$job" participant "$run" "$per_task" "${call[@]}" participant --nprocs "$cpus" --mem-gb "$mem_gb" "$@")
array=${array%%;*}
# With afterok, one lost task would leave the group job in the queue for ever, and no log would say why.
group=$(sbatch "${common[@]}" --job-name=bids_sift.group --output="${run//%/%%}/group.log" \
    --dependency="afterany:$array" "${group_size[@]}" \
    "$job" group "$run" "$tasks" "${call[@]}" group --nprocs "$group_cpus" --mem-gb "$group_mem_gb" "$@") ||
    fail 69 "the group job was refused; the array $array goes on (scancel $array stops it)"

echo "Submitted $count participants in $tasks tasks, and the group job. Logs: $run" >&2
echo "$array ${group%%;*}"
