#!/bin/bash
# The two jobs that submit.sh submits. RUN_DIR holds participants.txt, the logs and a mark for each finished task.
#
#   job.sh participant RUN_DIR PARTICIPANTS_PER_TASK COMMAND...
#   job.sh group RUN_DIR NUMBER_OF_TASKS COMMAND...
set -euo pipefail

level=$1 run=$2 number=$3
shift 3

if [[ $level == participant ]]; then
    task=$SLURM_ARRAY_TASK_ID code=0
    mapfile -t -s $(((task - 1) * number)) -n "$number" labels <"$run/participants.txt"
    "$@" --participant-label "${labels[@]}" || code=$?
    # 65: some scans failed, and the group report lists them. 18: these participants have no such scans.
    [[ $code == 0 || $code == 65 || $code == 18 ]] || exit "$code"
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
