"""Modules that have moved since a release. Importing one by its old name gives the module itself."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "dataset.atlases": "scans.atlases",
    "dataset.brain_extraction": "scans.brain_extraction",
    "dataset.cohort": "store.cohort",
    "dataset.derivatives": "store.derivatives",
    "dataset.diffusion": "scans.diffusion",
    "dataset.freshness": "store.freshness",
    "dataset.gradients": "scans.gradients",
    "dataset.group_tables": "store.group_tables",
    "dataset.images": "scans.images",
    "dataset.label_columns": "labels.columns",
    "dataset.label_ids": "labels.ids",
    "dataset.label_rows": "labels.rows",
    "dataset.label_values": "labels.values",
    "dataset.labels": "labels.loading",
    "dataset.loose_scans": "steps.loose_scans",
    "dataset.masks": "scans.masks",
    "dataset.pair_checks": "steps.pair_checks",
    "dataset.preparation": "scans.preparation",
    "dataset.query": "steps.query",
    "dataset.records": "store.records",
    "dataset.stored_index": "store.stored_index",
    "dataset.table_text": "labels.table_text",
    "dataset.tables": "labels.tables",
    "dataset.tensors": "scans.tensors",
    "dataset.tsv": "store.tsv",
    "interfaces.group_steps": "steps.group",
    "stages.messages": "execution.messages",
    "stages.pool": "execution.pool",
    "stages.resources": "execution.resources",
    "stages.runner": "execution.runner",
    "stages.slurm": "execution.slurm",
    "stages.slurm_job": "execution.slurm_job",
    "stages.worker": "execution.worker",
}
_PREFIX = "bids_sift."


class OldNames:
    """A finder and loader for ``sys.meta_path``."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """Claim the old names only."""
        is_old = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary empty module will do, since it is replaced at once."""

    def exec_module(self, module: ModuleType) -> None:
        """Python returns whatever stands in ``sys.modules`` afterwards."""
        sys.modules[module.__name__] = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])
