"""submit.sh and job.sh, with an sbatch that runs each job at once and a bids_sift that records its arguments."""

import os
import subprocess
from pathlib import Path

import pytest

SUBMIT = Path(__file__).parents[2] / "workflows" / "slurm" / "submit.sh"
SBATCH = """#!/bin/bash
tasks=1
while [[ $1 == --* ]]; do
    echo "$1" >>"$RECORDS/options"
    [[ $1 == --array=* ]] && tasks=${1##*-}
    shift
done
for task in $(seq "$tasks"); do SLURM_ARRAY_TASK_ID=$task "$@" >&2; done
echo "7;cluster"
"""
PROGRAM = """#!/bin/bash
(IFS='|'; echo "$*") >>"$RECORDS/calls"
[[ $* != *sub-c* ]] || exit "$CODE"
"""


@pytest.fixture
def bids(tmp_path):
    folder = tmp_path / "it's $HOME, `id`"
    for label in "abc":
        (folder / f"sub-{label}").mkdir(parents=True)
    return folder


@pytest.fixture
def submit(tmp_path, bids):
    for name, text in {"sbatch": SBATCH, "bids_sift": PROGRAM, "apptainer": PROGRAM}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    (tmp_path / "calls").touch()

    def run(*arguments, code=0):
        environment = os.environ | {"PATH": f"{tmp_path}:/usr/bin:/bin", "RECORDS": str(tmp_path), "CODE": str(code)}
        command = [SUBMIT, "--per-task", "2", bids, "my out", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        return done, [line.split("|") for line in (tmp_path / "calls").read_text().splitlines()]

    return run


def test_each_participant_is_in_one_task_and_paths_stay_text(submit, bids, tmp_path):
    done, calls = submit("--", "--labels", "my labels.tsv")
    folders, labels = [str(bids), str(tmp_path / "my out")], ["--labels", "my labels.tsv"]
    task = [*folders, "participant", "--nprocs", "1", "--mem-gb", "4", *labels, "--participant-label"]
    group = [*folders, "group", "--nprocs", "4", "--mem-gb", "16", *labels]
    assert calls == [[*task, "sub-a", "sub-b"], [*task, "sub-c"], group]
    assert done.stdout == "7 7\n"
    assert {"--array=1-2", "--dependency=afterany:7", "--mem=4G"} <= set((tmp_path / "options").read_text().split())


@pytest.mark.parametrize(("code", "goes_on"), [(65, True), (18, True), (74, False), (137, False)])
def test_failed_scans_do_not_block_the_group_job_but_lost_tasks_do(submit, code, goes_on):
    done, calls = submit(code=code)
    assert ("group" in calls[-1]) == goes_on
    assert ("task 2 failed or was cancelled" in done.stderr) != goes_on


def test_an_image_sees_both_folders(submit, bids, tmp_path):
    (tmp_path / "my.sif").touch()
    _, calls = submit("--sif", "my.sif")
    out = tmp_path / "my out"
    mounts = [word for path in (bids, out) for word in ("--mount", f'type=bind,"source={path}","destination={path}"')]
    assert calls[-1][:10] == ["run", "--containall", *mounts, str(tmp_path / "my.sif"), str(bids), str(out), "group"]


def test_a_label_without_a_folder_is_named_and_costs_no_other_its_turn(submit, tmp_path):
    (tmp_path / "list").write_text("a\nabsent\nb\n")
    done, calls = submit("--participants", "list")
    assert "has no sub-absent" in done.stderr and calls[0][-3:] == ["--participant-label", "sub-a", "sub-b"]


def test_a_task_that_one_participant_stops_tries_each_alone(submit):
    done, calls = submit("--per-task", "3", code=18)  # as when sub-c is removed while the task waits
    assert [call[call.index("--participant-label") + 1 :] for call in calls[1:-1]] == [["sub-a"], ["sub-b"], ["sub-c"]]
    assert "sub-c: has no such scans" in done.stderr and "group" in calls[-1]


def test_a_task_that_stopped_at_its_first_bad_scan_is_not_done(submit):
    done, _ = submit("--", "--stop-on-first-crash", code=65)
    assert "task 2 failed or was cancelled" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", ["sub-b\r\n\r\na\r\nb", 'participant_id,sex\n"sub-a",F\n b\tM\n'])
def test_participants_from_a_file(submit, tmp_path, text, encoding):
    (tmp_path / "list").write_bytes(text.encode(encoding))
    _, calls = submit("--participants", "list")
    assert len(calls) == 2
    assert calls[0][-3:] == ["--participant-label", "sub-a", "sub-b"]


@pytest.mark.parametrize(
    ("arguments", "code"),
    [(["--cpus", "0"], 64), (["--cpus"], 64), (["--sif", "none"], 66), (["--", "--participant_label", "a"], 64)],
)
def test_wrong_usage_submits_nothing(submit, arguments, code):
    done, calls = submit(*arguments)
    assert (done.returncode, calls) == (code, [])
    assert done.stderr.startswith("error: ")


@pytest.mark.parametrize(
    ("arguments", "requests", "limits"),
    [
        ([], ["--mem=4G", "--mem=16G"], ["4", "16"]),
        (["--no-mem", "--mem-gb", "3"], [], ["3", "16"]),
        (["--sbatch", "--mem-per-cpu=2G"], ["--mem-per-cpu=2G"] * 2, ["2", "8"]),
        (["--sbatch", "--mem=1536", "--group-mem-gb", "1"], ["--mem=1536"] * 2, ["1.5", "1"]),
        (["--sbatch", "--mem=0"], ["--mem=0"] * 2, ["4", "16"]),
    ],
)
def test_memory_is_asked_for_once_or_not_at_all(submit, tmp_path, arguments, requests, limits):
    _, calls = submit(*arguments)
    assert [option for option in (tmp_path / "options").read_text().split() if option[:5] == "--mem"] == requests
    assert [call[call.index("--mem-gb") + 1] for call in (calls[0], calls[-1])] == limits


def test_a_request_in_the_environment_is_not_contradicted(submit, tmp_path, monkeypatch):
    monkeypatch.setenv("SBATCH_MEM_PER_CPU", "3G")
    _, calls = submit()
    assert "--mem" not in (tmp_path / "options").read_text() and calls[-1][-2:] == ["--mem-gb", "12"]
