"""Where the modules and names of earlier releases are now, and the import hook that leads there."""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

#: Modules that have moved. Importing one by its old name gives the module itself.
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
    "inference.anchors": "inference.identity.anchors",
    "inference.candidates": "inference.identity.candidates",
    "inference.claims": "inference.cases.claims",
    "inference.closeness": "inference.kinship.closeness",
    "inference.edge_closeness": "inference.kinship.edge_closeness",
    "inference.family": "inference.kinship.family",
    "inference.flips": "inference.identity.flips",
    "inference.groups": "inference.prediction.groups",
    "inference.head_features": "inference.prediction.head_features",
    "inference.head_grid": "inference.prediction.head_grid",
    "inference.label_checks": "inference.prediction.label_checks",
    "inference.label_metrics": "inference.prediction.label_metrics",
    "inference.links": "inference.identity.links",
    "inference.odds": "inference.prediction.odds",
    "inference.ownership": "inference.cases.ownership",
    "inference.portraits": "inference.prediction.portraits",
    "inference.relationships": "inference.kinship.relationships",
    "inference.review": "inference.cases.review",
    "inference.ridge": "inference.prediction.ridge",
    "inference.sentences": "inference.cases.sentences",
    "inference.sites": "inference.kinship.sites",
    "inference.status": "inference.cases.status",
    "inference.ties": "inference.cases.ties",
    "inference.verdicts": "inference.identity.verdicts",
    "inference.voxel_sizes": "inference.identity.voxel_sizes",
    "inference.witnesses": "inference.identity.witnesses",
    "interfaces.group_steps": "steps.group",
    "moved": "compat.moved",
    "similarity.anatomy": "similarity.edges.anatomy",
    "similarity.atlas_edges": "similarity.edges.atlas_edges",
    "similarity.cells": "similarity.search.cells",
    "similarity.distortion": "similarity.edges.distortion",
    "similarity.edge_fields": "similarity.edges.fields",
    "similarity.edge_fit": "similarity.edges.fit",
    "similarity.edge_kernels": "similarity.edges.kernels",
    "similarity.index": "similarity.search.index",
    "similarity.jaccard": "similarity.search.jaccard",
    "similarity.likeness": "similarity.edges.likeness",
    "similarity.lookup": "similarity.search.lookup",
    "similarity.neighbours": "similarity.search.neighbours",
    "similarity.pools": "similarity.search.pools",
    "similarity.products": "similarity.search.products",
    "similarity.shards": "similarity.search.shards",
    "similarity.sketches": "similarity.edges.sketches",
    "similarity.small_brain": "similarity.edges.small_brain",
    "similarity.votes": "similarity.search.votes",
    "stages.messages": "execution.messages",
    "stages.pool": "execution.pool",
    "stages.resources": "execution.resources",
    "stages.runner": "execution.runner",
    "stages.slurm": "execution.slurm",
    "stages.slurm_job": "execution.slurm_job",
    "stages.worker": "execution.worker",
    "store.raw_files": "compat.raw_files",
    "store.repairs": "repair.proposals",
}
#: Today's modules that have lost names, each with the modules in which those are looked for.
_HEIRS: dict[str, tuple[str, ...]] = {
    "inference.cases": ("inference.cases.gathering",),
    "inference.cases.review": ("inference.conclusions",),
    "inference.evaluation": ("inference.prediction.label_metrics",),
    "inference.identity": (
        "inference.cases.findings",
        "inference.graphs",
        "inference.identity.judging",
        "inference.identity.links",
    ),
    "inference.identity.links": ("inference.graphs",),
    "inference.identity.verdicts": ("compat.verdicts", "inference.identity.kinds"),
    "similarity.edges": ("similarity.edges.comparison",),
    "similarity.search": ("similarity.search.nearest",),
    "store.records": ("store.finished", "store.scan_outputs"),
    "store.stored_index": ("store.catalogue", "store.verified"),
} | dict.fromkeys(
    (
        "dataset.scan_names",
        "inference.identity.candidates",
        "inference.prediction.groups",
        "labels.values",
        "repair.proposals",
        "steps.loose_scans",
        "store.freshness",
        "store.origins",
        "store.settled",
    ),
    ("compat.retired",),
)
_PREFIX = "bids_sift."


def _from_heirs(module: ModuleType, name: str) -> Any:
    # Python asks for private names and submodules in the course of ordinary imports, which must load no heir.
    if not name.startswith("_") and not PathFinder.find_spec(name, vars(module).get("__path__", [])):
        for heir in _HEIRS[module.__name__.removeprefix(_PREFIX)]:
            if hasattr(found := import_module(_PREFIX + heir), name):
                return getattr(found, name)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


class _LoaderWithHeirs(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_from_heirs, module)


class OldNames:
    """A finder and loader for the front of ``sys.meta_path``."""

    def find_spec(self, name: str, path: Any = None, target: object = None) -> ModuleSpec | None:
        """Claim only the old names, and the modules that have heirs."""
        short = name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None
        if short in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec = PathFinder.find_spec(name, path) if short in _HEIRS else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _LoaderWithHeirs(name, spec.loader.path)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary empty module will do, since it is replaced at once."""

    def exec_module(self, module: ModuleType) -> None:
        """Python returns whatever stands in ``sys.modules`` afterwards."""
        sys.modules[module.__name__] = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])
