"""The cohort of the group level: the stored scans of one or several output folders, with their labels."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_sift.dataset.discovery import Selection
from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError, MissingInputError, NothingSelectedError, UsageError
from bids_sift.files import file_digest
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.kinship.relationships import family_groups, related_pairs
from bids_sift.labels.loading import LabelColumns, Labels, load_labels
from bids_sift.settings import GroupSettings
from bids_sift.store.derivatives import dataset_name
from bids_sift.store.freshness import raw_path, survey
from bids_sift.store.origins import Origin, selected_records, still_there
from bids_sift.store.origins import origins as origins
from bids_sift.store.records import Record, sidecars
from bids_sift.store.unchecked import stored_passed_over, unchecked_record, without_outputs


@dataclass(frozen=True, eq=False)
class Cohort:
    """The usable scans in order of their names, those that failed, the labels, and remarks for the user.

    ``title`` names the datasets, and ``gaps`` says what was asked for but is not among the scans.
    ``unchecked`` are all other images that were found.
    """

    records: list[Record]
    failed: list[Record]
    labels: CohortLabels
    notes: list[str] = field(default_factory=list)
    title: str = ""
    gaps: list[str] = field(default_factory=list)
    bids_dir: Path | None = None
    unchecked: list[Scan] = field(default_factory=list)

    @property
    def scans(self) -> list[Scan]:
        """What inference knows of each record."""
        return [record.scan for record in self.records]


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return -1


def _checked(record: Record, settings: GroupSettings) -> Record:
    """A record whose keypoints are missing or altered counts as failed, and one whose likeness is, as having none.

    A check of identity alone reads few keypoint files, so it takes those of the right size on trust until then.
    """
    if record.error:
        return record
    path, lost = record.files.keypoints, "is missing or damaged; run the participant level again"
    trusted = not settings.searches_descriptors and bool(record.sketch)
    if _size(path) != record.sizes[0] or not (trusted or file_digest(path) == record.keypoints_digest):
        return replace(record, error=f"{path.name}: {lost}")
    if settings.keypoints_only:
        return record.without_likeness()
    if record.sketch and _size(record.files.likeness) != record.sizes[1]:
        return replace(record.without_likeness(), notes=(*record.notes, f"{record.files.likeness.name}: {lost}."))
    return record


def _require_same_settings(records: Sequence[Record]) -> None:
    """Keypoints made in different ways would make the scans of each way look alike."""
    seen: dict[str, dict[str, str]] = defaultdict(dict)
    for record in records:
        settings, scan = record.settings or {}, record.scan
        whole = settings.get("SkullStrip") == "none" and record.mask != "derivatives"
        aspects = {
            "release of the method": settings.get("Algorithm"),
            "--orientation": settings.get("Orientation"),
            "--atlas": settings.get("AtlasDigest") or settings.get("Atlas"),
            f"--dwi-descriptor for {scan.contrast}": settings.get("Descriptor"),
            f"--skull-strip for {scan.contrast}": "none" if whole else "brain only",
        }
        for aspect, value in aspects.items():
            seen[aspect].setdefault(str(value), scan.name)
    for aspect, values in seen.items():
        if len(values) > 1:
            examples = " and ".join(f"{name} ({value})" for value, name in list(values.items())[:2])
            raise BadDataError(
                f"{examples} were made with different settings ({aspect}) and cannot be compared; "
                "run the participant level again with the same settings for all"
            )


def _add_labels(into: CohortLabels, labels: Labels, prefix: str, scans: Sequence[Scan]) -> None:
    into.related.update({(prefix + a, prefix + b): kind for (a, b), kind in related_pairs(labels.people).items()})
    into.families.update({prefix + name: prefix + family for name, family in family_groups(labels.people).items()})
    for scan in scans:
        who = scan.participant.removeprefix(prefix)
        for column, values in (*into.targets.items(), ("sex", into.sexes)):
            if (value := labels.value(who, column)) is not None:
                values[scan.participant] = value
        for column, values in into.strata.items():
            if column == "dataset" and not labels.has_column(column):
                values[scan.name] = prefix.removesuffix(":") or "own"
            elif (value := labels.value(who, column, scan.session)) is not None:
                values[scan.name] = value
        for years, found in ((into.ages, labels.age(who, scan.session)), (into.times, labels.time(who, scan.session))):
            if found is not None:
                years[scan.name] = found


def load_cohort(
    sources: Sequence[Origin], selection: Selection, settings: GroupSettings, columns: LabelColumns
) -> Cohort:
    """Read the sidecars and the label tables. No image is needed."""
    notes: list[str] = []
    gaps: list[str] = []
    known: set[str] = set()
    records: list[Record] = []
    unchecked: list[Scan] = []
    labels = CohortLabels(targets={c: {} for c in settings.predict}, strata={c: {} for c in settings.stratify_by})
    unknown = {*settings.predict, *settings.stratify_by} - {"sex", "dataset"}
    for origin in sources:
        found = [
            _checked(record, settings) for record in still_there(selected_records(origin, selection), origin, notes)
        ]
        if not found and origin is not sources[0]:
            raise NothingSelectedError(f"--pool {origin.out_dir}: has no selected outputs of the participant level")
        scans = [record.scan for record in found]
        people = {scan.participant.removeprefix(origin.prefix) for scan in scans}
        named = columns if origin is sources[0] else LabelColumns()
        table = load_labels(origin.bids_dir, people, labels_file=origin.labels_file, columns=named)
        _add_labels(labels, table, origin.prefix, scans)
        unknown = {column for column in unknown if not table.has_column(column)}
        notes += [f"{origin.prefix} {note}".strip() for note in table.notes]
        known.update(table.columns)
        records += [record for record in found if not record.unchecked]
        unchecked += [unchecked_record(record, origin.prefix) for record in found if record.unchecked]
        passed_over = stored_passed_over(origin.out_dir, selection)
        listed = [raw_path(record) for record in found] if passed_over else []
        if origin.bids_dir and found:
            seen = survey(origin.bids_dir, origin.out_dir, found, selection, origin.prefix)
            gaps += [f"{origin.prefix} {sentence}".strip() for sentence in seen.gaps]
            unchecked += seen.unchecked
            listed += [image.path.removeprefix(origin.prefix) for image in seen.unchecked]
            if any(origin.bids_dir.glob("sub-*")):  # what has left the dataset since is no longer found
                passed_over = [image for image in passed_over if os.path.lexists(origin.bids_dir / image.path)]
        unchecked += without_outputs(passed_over, listed, origin.prefix)
    records.sort(key=lambda record: record.scan.name)
    usable = [record for record in records if not record.error]
    _require_enough(usable, records, sources[0].out_dir)
    if unknown:
        there = some(sorted(known), 12) or "none"
        raise UsageError(
            f"--predict or --stratify-by: no label table has a column {some(sorted(unknown))} (found: {there})"
        )
    if absent := selection.participant_ids - {record.files.participant_dir.name for record in records}:
        gaps.append(f"Participants that were asked for have no outputs, and went unchecked: {some(sorted(absent))}.")
    _require_same_settings(usable)
    title = "; ".join(filter(None, (f"{o.prefix} {dataset_name(o.bids_dir)}".strip(": ") for o in sources)))
    failed, bids_dir = [record for record in records if record.error], sources[0].bids_dir
    return Cohort(usable, failed, labels, notes, title, gaps, bids_dir and bids_dir.absolute(), unchecked)


def _require_enough(usable: Sequence[Record], records: Sequence[Record], out_dir: Path) -> None:
    if not records and any(sidecars(folder) for folder in out_dir.glob("sub-*")):
        raise NothingSelectedError(f"{out_dir}: none of the stored scans matches the selection")
    if not records:
        raise MissingInputError(f"{out_dir}: has no scans; run the participant level first")
    if len(usable) < 2:
        have = f"only one usable scan, {usable[0].scan.name}" if usable else "no usable scan"
        raise BadDataError(f"{out_dir}: has {have}; the group level needs at least 2 scans to compare")
