"""The cohort of the group level: the stored scans of one or several output folders, with their labels."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bids_sift.dataset.notes import some
from bids_sift.dataset.passed_over import PassedOver
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BadDataError, MissingInputError, NothingSelectedError, UsageError
from bids_sift.files import file_digest
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.labels.columns import LabelColumns
from bids_sift.reasons import EXCLUDED
from bids_sift.settings import GroupSettings
from bids_sift.store.cohort_labels import read_labels, wanted_labels
from bids_sift.store.cohort_table import Reader, current_inventory, in_turn
from bids_sift.store.columns import Rows, column, each
from bids_sift.store.derivatives import dataset_name, split_uri
from bids_sift.store.freshness import raw_path, still_standing, survey_of, with_prefix
from bids_sift.store.inventory import Inventory, ListedScan, OtherImage, lost_keypoints
from bids_sift.store.origins import Origin
from bids_sift.store.origins import origins as origins  # where the manual has programs import it
from bids_sift.store.records import patient_codes
from bids_sift.store.same_dataset import without_false_link
from bids_sift.store.stored_scans import StoredScan, sidecars
from bids_sift.store.unchecked import Unchecked, unchecked_image, unchecked_stored_scan


@dataclass(frozen=True, eq=False)
class Cohort:
    """The usable scans in order of their names, those that failed, the labels, and remarks for the user.

    ``title`` names the datasets, and ``gaps`` says what was asked for but is not among the scans.
    ``folders`` has the output folder and the pooled ones, by their names in the pool.
    ``unchecked`` are all other images that were found. ``scope`` says how the selection was narrowed.
    """

    stored_scans: Sequence[StoredScan]
    failed: list[StoredScan]
    labels: CohortLabels
    notes: list[str] = field(default_factory=list)
    title: str = ""
    gaps: list[str] = field(default_factory=list)
    bids_dir: Path | None = None
    unchecked: list[Unchecked] = field(default_factory=list)
    folders: dict[str, Path] = field(default_factory=dict)
    scope: list[str] = field(default_factory=list)

    @property
    def scans(self) -> list[Scan]:
        """What inference knows of each stored scan."""
        return column(self.stored_scans, "scan")


def _checked_keypoints(stored_scans: Rows[StoredScan], settings: GroupSettings) -> Rows[StoredScan]:
    """Count a scan whose keypoints are altered as failed, and drop likenesses if they are not to be used.

    A check of identity alone reads few keypoint files, so it takes those of the right size on trust until then.
    """
    changes = {}
    states = zip(each(stored_scans, "error"), each(stored_scans, "likeness_digest"), strict=True)
    for number, (error, likeness) in enumerate(states):
        trusted = likeness and not settings.searches_descriptors
        if error or (trusted and not settings.keypoints_only):
            continue
        stored = stored_scans[number]
        if not trusted and file_digest(stored.files.keypoints) != stored.keypoints_digest:
            changes[number] = lost_keypoints(stored)
        elif settings.keypoints_only:
            changes[number] = stored.without_likeness()
    return stored_scans.replaced(changes)


def _require_same_settings(stored_scans: Sequence[StoredScan]) -> None:
    """Keypoints made in different ways would make the scans of each way look alike."""
    seen: dict[str, dict[str, str]] = defaultdict(dict)
    ways = zip(
        map(id, each(stored_scans, "settings")),
        each(stored_scans, "mask"),
        each(stored_scans, "scan.contrast"),
        strict=True,
    )
    first: dict[tuple[int, str | None, str], int] = {}
    for number, way in enumerate(ways):
        first.setdefault(way, number)
    for number in first.values():
        stored = stored_scans[number]
        settings, scan = stored.settings or {}, stored.scan
        whole = settings.get("SkullStrip") == "none" and stored.mask != "derivatives"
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


def _without_excluded(
    scans: Rows[ListedScan], others: list[OtherImage], origin: Origin, selection: Selection
) -> tuple[Rows[ListedScan], list[OtherImage]]:
    """Move the scans that ``--exclude`` names among the other images, and give all that it names this reason."""
    paths = [raw_path(own.stored) or split_uri(own.stored.source)[1] for own in scans]
    named = {number: path for number, path in enumerate(paths) if selection.excludes(path, origin.bids_dir)}
    others = [
        replace(own, image=replace(own.image, reason=EXCLUDED))
        if selection.excludes(own.image.path, origin.bids_dir)
        else own
        for own in others
    ]
    for number, path in named.items():
        name, scan = scans[number].participant, scans[number].stored.scan
        others.append(
            OtherImage(name, unchecked_image(PassedOver(name, scan.session, path, EXCLUDED, scan.contrast)), False)
        )
    return scans.take(number for number in range(len(paths)) if number not in named), others


def _taking_part(
    inventory: Inventory,
    origin: Origin,
    selection: Selection,
    notes: list[str],
    gaps: list[str],
    unchecked: list[Unchecked],
) -> Rows[StoredScan]:
    """Return the stored scans that are still in the dataset, and add what else there is to say to the three lists."""
    scans, prefix = inventory.named(origin.prefix), origin.prefix
    scans = scans.take(still_standing(scans.part("stored"), column(scans, "left_out"), notes, origin.is_kept_current))
    others = list(inventory.others)
    if selection.excluded:
        scans, others = _without_excluded(scans, others, origin, selection)
    unchecked += [with_prefix(other.image, prefix) for other in others if not other.unprocessed]
    if origin.bids_dir and scans:
        unprocessed = [other.image for other in others if other.unprocessed]
        changed = [scans[n].stored.scan.name.removeprefix(prefix) for n in np.flatnonzero(column(scans, "changed"))]
        images, sentences = survey_of(unprocessed, changed, column(scans, "stored.scan.contrast"), selection, prefix)
        gaps += [f"{prefix} {sentence}".strip() for sentence in sentences]
        unchecked += images
    return scans.part("stored")


def load_cohort(
    sources: Sequence[Origin],
    selection: Selection,
    settings: GroupSettings,
    columns: LabelColumns,
    *,
    read: Reader = in_turn,
) -> Cohort:
    """Read what the participant level has stored, and the label tables.

    Parameters
    ----------
    sources : sequence of Origin
        From ``origins``.
    selection : Selection
        With ``modalities=()``, whatever is stored.
    settings : GroupSettings
    columns : LabelColumns
    read : callable
        Internal: how the participants' folders are shared among workers.

    Returns
    -------
    Cohort
        For ``init_group_wf``.

    Raises
    ------
    BidsSiftError
        If nothing is stored, the outputs were made with settings that cannot be mixed, or a table cannot be read.
    """
    notes: list[str] = []
    gaps: list[str] = []
    known: set[str] = set()
    present: set[str] = set()
    parts: list[Rows[StoredScan]] = []
    unchecked: list[Unchecked] = []
    labels = wanted_labels(settings)
    sources = [sources[0], *(without_false_link(pooled, sources[0]) for pooled in sources[1:])]
    unknown = {*(() if settings.model else settings.predict), *settings.stratify_by} - {"sex", "dataset"}
    for origin in sources:
        inventory = current_inventory(origin, selection, read)
        found = _checked_keypoints(_taking_part(inventory, origin, selection, notes, gaps, unchecked), settings)
        if not found and origin is not sources[0]:
            raise NothingSelectedError(f"--pool {origin.out_dir}: has no selected outputs of the participant level")
        people = {name.removeprefix(origin.prefix) for name in set(column(found, "scan.participant"))}
        table = read_labels(labels, origin, sources, columns, found)
        unknown = {title for title in unknown if not (table.has_column(title) or labels.targets.get(title))}
        labels.patient_codes.update(patient_codes(origin.out_dir, people, origin.prefix))
        notes += [f"{origin.prefix} {note}".strip() for note in table.notes]
        known.update(table.columns)
        present.update(people)
        no_brain = np.array([bool(reason) for reason in column(found, "unchecked")], bool)
        parts.append(found.take(np.flatnonzero(~no_brain)))
        unchecked += [unchecked_stored_scan(found[number], origin.prefix) for number in np.flatnonzero(no_brain)]
    stored_scans = Rows.join(parts)
    names, errors = column(stored_scans, "scan.name"), column(stored_scans, "error")
    order = sorted(range(len(stored_scans)), key=names.__getitem__)
    usable, failed = stored_scans.take(n for n in order if not errors[n]), [stored_scans[n] for n in order if errors[n]]
    if not (usable and settings.model):  # a model speaks for a single scan too
        _require_enough(usable, stored_scans, sources[0].out_dir)
    if unknown:
        there = some(sorted(known), 12) or "none"
        raise UsageError(
            f"--predict or --stratify-by: no label table has a column {some(sorted(unknown))} (found: {there})"
        )
    if absent := selection.participant_ids - present:
        gaps.append(f"Participants that were asked for have no outputs, and went unchecked: {some(sorted(absent))}.")
    _require_same_settings(usable)
    title = "; ".join(filter(None, (f"{o.prefix} {dataset_name(o.bids_dir)}".strip(": ") for o in sources)))
    bids_dir = sources[0].bids_dir
    folders = {origin.name: origin.out_dir.absolute() for origin in sources}
    return Cohort(
        usable,
        failed,
        labels,
        notes,
        title,
        gaps,
        bids_dir and bids_dir.absolute(),
        unchecked,
        folders,
        selection.scope(),
    )


def _require_enough(usable: Sequence[StoredScan], stored_scans: Sequence[StoredScan], out_dir: Path) -> None:
    if not stored_scans and any(sidecars(folder) for folder in out_dir.glob("sub-*")):
        raise NothingSelectedError(f"{out_dir}: none of the stored scans matches the selection")
    if not stored_scans:
        raise MissingInputError(f"{out_dir}: has no scans; run the participant level first")
    if len(usable) < 2:
        have = f"only one usable scan, {usable[0].scan.name}" if usable else "no usable scan"
        raise BadDataError(f"{out_dir}: has {have}; the group level needs at least 2 scans to compare")
