"""The interfaces of the group level. All but the first run one step of a saved ``GroupPlan``."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from bids_sift.interfaces.base import Job, JobInputs
from bids_sift.steps import group as steps
from bids_sift.steps.handover import call_handed

_TABLES = ("scans", "cases", "findings", "pairs", "relatives", "predictions")


class _ReadingInputs(JobInputs):
    reading = File(exists=True, mandatory=True, desc="the function that reads them, handed over")


class ReadOutputs(Job):
    """Read what the participant level has stored of some participants."""

    input_spec, output_spec = _ReadingInputs, TraitedSpec

    def _work(self) -> dict[str, Any]:
        call_handed(Path(self.inputs.reading))
        return {}


class _StepInputs(JobInputs):
    plan = File(exists=True, mandatory=True, desc="the saved plan")
    index = traits.Int(0, usedefault=True, desc="which contrast's index")
    part = traits.Int(0, usedefault=True, desc="which shard, or which share of the pairs")


class _StepOutputs(TraitedSpec):
    plan = File(desc="the plan again, for the steps that wait for this one")


class _Step(Job):
    input_spec, output_spec = _StepInputs, _StepOutputs

    def _step(self, plan: steps.GroupPlan) -> dict[str, Any] | None:
        raise NotImplementedError

    def _work(self) -> dict[str, Any]:
        return {"plan": self.inputs.plan} | (self._step(steps.GroupPlan.load(Path(self.inputs.plan))) or {})


class IndexContrast(_Step):
    """Sort one contrast's descriptors into its index."""

    def _step(self, plan: steps.GroupPlan) -> None:
        steps.build_index(plan, self.inputs.index, self.inputs.num_threads)


class SearchShard(_Step):
    """Find the neighbours of one shard's scans, and keep their votes."""

    def _step(self, plan: steps.GroupPlan) -> None:
        steps.search(plan, self.inputs.index, self.inputs.part)


class SearchSketches(_Step):
    """Compare the sketches of one shard's scans with the others."""

    def _step(self, plan: steps.GroupPlan) -> None:
        steps.search_sketches(plan, self.inputs.part)


class IndexAll(_Step):
    """Build each index that is not built, for a graph that was laid out before its plan."""

    def _step(self, plan: steps.GroupPlan) -> None:
        for number, index in enumerate(plan.indexes):
            if not index.is_built:
                steps.build_index(plan, number, self.inputs.num_threads)


class SearchShare(_Step):
    """Search one share of the shards that are not finished, likewise."""

    def _step(self, plan: steps.GroupPlan) -> None:
        shards = [(number, shard) for number, index in enumerate(plan.indexes) for shard in range(len(index.shards))]
        for number, shard in shards[self.inputs.part :: plan.parts]:
            if not plan.indexes[number].votes_file(shard).is_file():
                steps.search(plan, number, shard)
        for shard in range(self.inputs.part, len(plan.sketch_plan.spans), plan.parts):
            steps.search_sketches(plan, shard)


class ChooseCandidates(_Step):
    """Join the shards into distances, and list the pairs to compare."""

    def _step(self, plan: steps.GroupPlan) -> None:
        steps.choose_candidates(plan)


class ComparePairs(_Step):
    """Compare one share of the candidates."""

    def _step(self, plan: steps.GroupPlan) -> None:
        steps.compare_part(plan, self.inputs.part)


class _ConclusionOutputs(_StepOutputs):
    n_findings = traits.Int(desc="rows of findings.tsv")
    verdict = traits.List(traits.Str, desc="the closing summary, line by line")
    all_clear = traits.Bool(desc="whether no case is open, and every scan was judged")
    out_dir = Directory(desc="the output folder")
    report = File(desc="group.html")
    metrics = File(desc="group/metrics.json")
    scans, cases, findings, pairs, relatives, predictions = (File(desc=f"group/{name}.tsv") for name in _TABLES)


class Conclude(_Step):
    """Write the tables, the metrics and the report."""

    output_spec = _ConclusionOutputs

    def _step(self, plan: steps.GroupPlan) -> dict[str, Any]:
        outcome = dict(zip(("n_findings", "verdict", "all_clear"), steps.conclude(plan), strict=True))
        folder = plan.out_dir / "group"
        files = {"out_dir": plan.out_dir, "report": plan.out_dir / "group.html", "metrics": folder / "metrics.json"}
        return outcome | files | {name: folder / f"{name}.tsv" for name in _TABLES}
