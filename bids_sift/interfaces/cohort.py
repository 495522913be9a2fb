"""A cohort's way from aligned keypoints to distances, relatives and labels, in four interfaces."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from bids_sift.files import digest, file_digest
from bids_sift.interfaces.base import FileJob, JobInputs
from bids_sift.keypoints.formats import load_keypoints
from bids_sift.settings import FORMULAS, KERNELS, SEARCHES, SimilaritySettings
from bids_sift.similarity.search.jaccard import all_distances
from bids_sift.steps.predictions import predict_family, predict_label
from bids_sift.store.atlas_keypoints import InAtlas, in_one_atlas, scan_name
from bids_sift.store.distance_table import write_distances
from bids_sift.store.named_index import NamedIndex, read_index, write_index

_LABELS = "a table like participants.tsv, as text or .xlsx"


def _likeness_files() -> Any:
    text = "those of AlignKeypoints, in the order of the scans, to judge by the images too as the command does"
    return InputMultiObject(File(exists=True, resolve=True), desc=text)


class _IndexInputs(JobInputs):
    in_files = InputMultiObject(
        File(exists=True, resolve=True), mandatory=True, desc="keypoints of one contrast, from AlignKeypoints"
    )
    names = traits.List(
        traits.Str, desc="the scans' BIDS names, whose sub- says whose they are (default: from the files' names)"
    )
    search = traits.Enum(*SEARCHES, usedefault=True, desc="auto is exact for few scans, and uses cells for many")
    seed = traits.Int(0, usedefault=True, desc="for the approximate searches")
    align = traits.Bool(
        True, usedefault=True, desc="put other files' keypoints in the atlas first; off for sets in a space of your own"
    )


class _IndexOutputs(TraitedSpec):
    index_dir = Directory(exists=True, desc="the index, with the names")


class BuildIndex(FileJob):
    """Sort a cohort's descriptors for the search. Raises if a file is bad, or if two scans have one name."""

    input_spec, output_spec = _IndexInputs, _IndexOutputs

    def _work(self) -> dict[str, Any]:
        given, paths = self.inputs, [*map(Path, self.inputs.in_files)]
        names, sets = [*map(scan_name, given.names or paths)], [*map(load_keypoints, paths)]
        placed = in_one_atlas(sets) if given.align else [InAtlas(keypoints, "", None) for keypoints in sets]
        # Nipype knows a folder by its name alone, so the name must change with the content.
        made_from = digest([names, [*map(file_digest, paths)], given.search, given.seed, given.align])
        folder = Path.cwd() / f"index-{made_from[:12]}"
        write_index(placed, names, folder, SimilaritySettings(search=given.search, seed=given.seed))
        return {"index_dir": folder}


class _SearchInputs(JobInputs):
    index_dir = Directory(exists=True, resolve=True, mandatory=True, desc="from BuildIndex")
    kernel = traits.Enum(
        SimilaritySettings.kernel, KERNELS, usedefault=True, desc="a vote counts 1, by appearance, or by place too"
    )
    neighbors = traits.Range(
        1, 5000, SimilaritySettings.neighbors, usedefault=True, desc="nearest descriptors that each votes for"
    )
    formulas = traits.Enum(*FORMULAS, usedefault=True, desc="the kernels as tuned, or as printed in the thesis")


def _index(given: Any) -> NamedIndex:
    named = read_index(Path(given.index_dir))
    settings = replace(named.settings, kernel=given.kernel, neighbors=given.neighbors, formulas=given.formulas)
    return replace(named, settings=settings)


class _DistanceOutputs(TraitedSpec):
    out_file = File(exists=True, desc="a square TSV of -log J, with the names as its header and first column")


class SoftJaccard(FileJob):
    """Compute the soft Jaccard distance of every pair of scans. Raises if the folder is no index."""

    input_spec, output_spec = _SearchInputs, _DistanceOutputs

    def _work(self) -> dict[str, Any]:
        named, path = _index(self.inputs), Path.cwd() / "distances.tsv"
        write_distances(path, named.names, all_distances(named.index, named.settings))
        return {"out_file": path}


class _FamilyInputs(JobInputs):
    distances_file = File(exists=True, resolve=True, mandatory=True, desc="a square table, as from SoftJaccard")
    labels_file = File(exists=True, resolve=True, desc=f"{_LABELS}, with families, parents or zygosity")
    likeness_files = _likeness_files()


class _FamilyOutputs(TraitedSpec):
    out_file = File(exists=True, desc="relatives.tsv: each participant's five nearest others, and a predicted family")


class PredictFamily(FileJob):
    """Rank each participant's nearest others, and predict their family. Raises if a table cannot be used."""

    input_spec, output_spec = _FamilyInputs, _FamilyOutputs

    def _work(self) -> dict[str, Any]:
        given, path = self.inputs, Path.cwd() / "relatives.tsv"
        predict_family(Path(given.distances_file), self._given("labels_file"), given.likeness_files or (), path)
        return {"out_file": path}


class _LabelInputs(_SearchInputs):
    labels_file = File(exists=True, resolve=True, mandatory=True, desc=_LABELS)
    column = traits.Str(mandatory=True, desc="its column of groups to predict, such as sex")
    likeness_files = _likeness_files()


class _LabelOutputs(TraitedSpec):
    out_file = File(exists=True, desc="predictions.tsv, whose thesis_score is that of the thesis's classifier alone")


class PredictLabel(FileJob):
    """Predict a label from each group's pooled keypoints and the brain's size, leaving each family out of its own.

    Raises if the table lacks the column, or has it for none of the scans.
    """

    input_spec, output_spec = _LabelInputs, _LabelOutputs

    def _work(self) -> dict[str, Any]:
        given, path = self.inputs, Path.cwd() / "predictions.tsv"
        predict_label(_index(given), Path(given.labels_file), given.column, given.likeness_files or (), path)
        return {"out_file": path}
