#!/bin/bash
# The two jobs that submit.sh submits. RUN_DIR holds participants.txt, the logs and a mark for each finished task.
#
#   job.sh participant RUN_DIR PARTICIPANTS_PER_TASK COMMAND...
#   job.sh group RUN_DIR NUMBER_OF_TASKS COMMAND...
set -euo pipefail

level=$1 run=$2 number=$3
shift 3

# Exits unless the call went through all the scans that there are. Returns 1 if it found none.
process() {
    local code=0
    "${call[@]}" --participant-label "$@" || code=$?
    # 65: some scans failed, and the group report lists them. But it may also be the end of a run that was cut short.
    [[ $code == 65 && " ${call[*]} " != *" --stop"[-_]on[-_]* ]] && code=0
    [[ $code == 0 || $code == 18 ]] || exit "$code"
    ((code == 0))
}

if [[ $level == participant ]]; then
    task=$SLURM_ARRAY_TASK_ID call=("$@")
    mapfile -t -s $(((task - 1) * number)) -n "$number" labels <"$run/participants.txt"
    # One label without a folder stops a call before it has looked at the others.
    if ! process "${labels[@]}" && ((${#labels[@]} > 1)); then
        echo "Trying each participant of this task alone." >&2
        for label in "${labels[@]}"; do
            process "$label" || echo "warning: $label: has no such scans, and is left out" >&2
        done
    fi
    touch "$run/participant-$task.done"
    exit 0
fi

missing=0
for ((task = 1; task <= number; task++)); do
    if [[ ! -e $run/participant-$task.done ]]; then
        echo "error: task $task failed or was cancelled; see $run/participant-$task.log" >&2
        missing=1
    fi
done
if ((missing)); then
    echo "The group level did not run, since it would miss scans. Submit again: finished scans are skipped." >&2
    exit 66
fi
exec "$@"
