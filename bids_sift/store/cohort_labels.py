"""The labels of a cohort's output folders: from their datasets, from ``--labels``, or from their own results."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.inference.cohort import CohortLabels
from bids_sift.inference.kinship.family import RELATIONSHIPS
from bids_sift.inference.kinship.relationships import family_groups, related_pairs
from bids_sift.labels.columns import LabelColumns
from bids_sift.labels.loading import Labels, load_labels
from bids_sift.labels.pooled_rows import Share
from bids_sift.settings import GroupSettings
from bids_sift.store.columns import each
from bids_sift.store.model_file import read_model
from bids_sift.store.origins import Origin, is_pack
from bids_sift.store.stored_scans import StoredScan


def wanted_labels(settings: GroupSettings) -> CohortLabels:
    """Return labels without values, for the columns that the settings and their model name."""
    modelled = read_model(Path(settings.model)).columns if settings.model else []
    columns = [*settings.predict, *(c for c in modelled if c.lower() not in map(str.lower, settings.predict))]
    return CohortLabels(targets={c: {} for c in columns}, strata={c: {} for c in settings.stratify_by})


def add_labels(into: CohortLabels, labels: Labels, prefix: str, scans: Iterable[tuple[str, str, str | None]]) -> None:
    """Add what one dataset's tables say of its scans, each given by its name, participant and session."""
    into.related.update({(prefix + a, prefix + b): kind for (a, b), kind in related_pairs(labels.people).items()})
    into.families.update({prefix + name: prefix + family for name, family in family_groups(labels.people).items()})
    visits: dict[tuple[str, str | None], list[str]] = defaultdict(list)
    for name, participant, session in scans:
        visits[participant, session].append(name)
    for (participant, session), names in visits.items():
        who = participant.removeprefix(prefix)
        for title, values in (*into.targets.items(), ("sex", into.sexes)):
            if (value := labels.value(who, title)) is not None:
                values[participant] = value
        for title, values in into.strata.items():
            if title == "dataset" and not labels.has_column(title):
                values.update(dict.fromkeys(names, prefix.removesuffix(":") or "own"))
            elif (value := labels.value(who, title, session)) is not None:
                values.update(dict.fromkeys(names, value))
        for role in ("sex", "age"):
            if twice := labels.said_twice(who, role, session):
                into.said_twice.setdefault(role, {}).update(dict.fromkeys(names, twice))
        for years, found in ((into.ages, labels.age(who, session)), (into.times, labels.time(who, session))):
            if found is not None:
                years.update(dict.fromkeys(names, found))


def _results(origin: Origin, table: str, *columns: str) -> Iterator[tuple[str, ...]]:
    """Yield these cells of each row of a table of the folder's group level, where all are filled."""
    from bids_sift.store.frames import read_frame

    try:
        frame = read_frame(origin.out_dir / "group" / table, text=columns)[list(columns)].dropna()
    except (OSError, ValueError, KeyError):
        return
    yield from frame.itertuples(index=False, name=None)


def _add_from_results(into: CohortLabels, origin: Origin, owners: Mapping[str, str]) -> list[str]:
    """Add the labels that the folder's own group level was given, and return their kinds.

    ``owners`` has the participant of each of its scans. What the tables have said already stands.
    """
    prefix, people, kinds = origin.prefix, set(owners.values()), set()
    targets = [*((title.lower(), values) for title, values in into.targets.items()), ("sex", into.sexes)]
    if origin.bids_dir:  # a column that it has is the newer one, also where it is empty
        targets = [(title, values) for title, values in targets if people.isdisjoint(values)]
    for name, column, value in _results(origin, "predictions.tsv", "participant_id", "target", "labelled"):
        for title, values in targets:
            if title == column.lower() and prefix + name in people and prefix + name not in values:
                values[prefix + name] = value
                kinds.add(column)
    unlabelled = people - into.families.keys()
    if origin.bids_dir and unlabelled != people:
        return sorted(kinds)
    for name, family in _results(origin, "relatives.tsv", "participant_id", "family"):
        if prefix + name in unlabelled:
            into.families[prefix + name] = prefix + family
            kinds.add("families")
    for a, b, kind in _results(origin, "pairs.tsv", "scan_a", "scan_b", "labelled") if "families" in kinds else ():
        first, second = sorted(owners.get(prefix + scan, "") for scan in (a, b))
        if kind in RELATIONSHIPS and {first, second} <= unlabelled:
            into.related[first, second] = kind
    return sorted(kinds)


def read_labels(
    into: CohortLabels,
    origin: Origin,
    origins: Sequence[Origin],
    columns: LabelColumns,
    stored_scans: Sequence[StoredScan],
) -> Labels:
    """Add the labels of one of the ``origins``, and return its tables. The first one's ``--labels`` serve them all.

    A pooled folder whose dataset is out of reach, as after copying it, or never had its labels, keeps those that its
    results name.
    """
    scans = list(zip(*(each(stored_scans, f"scan.{key}") for key in ("name", "participant", "session")), strict=True))
    owners = {name: participant for name, participant, _ in scans}
    people, own = {name.removeprefix(origin.prefix) for name in owners.values()}, origins[0]
    share = Share(origin.name, origin is own, tuple(other.name for other in origins))
    labels_file = origin.labels_file or own.labels_file
    others = [*into.targets, *into.strata]
    labels = load_labels(origin.bids_dir, people, labels_file=labels_file, columns=columns, share=share, others=others)
    add_labels(into, labels, origin.prefix, scans)
    if origin is own:
        return labels
    kinds = _add_from_results(into, origin, owners)
    why = "Its dataset lacks them" if origin.bids_dir else "Its dataset is out of reach"
    notes = [f"{why}, so the labels of {some(kinds)} came from its own results."] * bool(kinds)
    missing = [title for title, values in into.targets.items() if values.keys().isdisjoint(owners.values())]
    had_dataset = not (is_pack(origin.out_dir) or any(each(stored_scans, "scan.found_in")))
    if missing and had_dataset and not origin.bids_dir:
        example = min(owners.values())
        notes.append(
            f"{why}, so it has no labels of {some(missing)}. Give them in --labels, with ids such as {example}."
        )
    return replace(labels, notes=labels.notes + notes)
