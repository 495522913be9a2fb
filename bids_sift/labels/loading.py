"""The labels of a cohort: participants.tsv, the sessions files and the user's own table, reconciled."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import astuple, dataclass, field, replace
from itertools import chain
from pathlib import Path

from bids_sift.dataset.notes import Notes, some
from bids_sift.errors import BidsSiftError
from bids_sift.inference.kinship.relationships import UNPAIRED_MZ, Person, contradictions, related_pairs, settle
from bids_sift.labels.columns import SPELLINGS, LabelColumns, needed_columns, require_named_columns
from bids_sift.labels.headers import column_key
from bids_sift.labels.ids import bare
from bids_sift.labels.pooled_rows import Share
from bids_sift.labels.rows import LabelTable, Statement, Statements, role_key
from bids_sift.labels.tables import read_table

_SEX, _AGE, _TIME = map(role_key, ("sex", "age", "acq_time"))
_FAMILY_ROLES = ("family", "mother", "father", "zygosity", "twin_set")
_LIFELONG = frozenset({_SEX, *map(role_key, _FAMILY_ROLES)})
_MOST_FAMILY_NOTES = 10

# One column's values for one participant, by session. The key None is the participant as a whole,
# and the value None is a contradiction.
_BySession = dict[str | None, str | None]


@dataclass(frozen=True)
class Labels:
    """What is known about each participant with scans. Anything unknown or contradicted is None."""

    people: dict[str, Person] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _values: Mapping[str, Mapping[str, _BySession]] = field(default_factory=dict, repr=False)
    _keys: Mapping[str, str] = field(default_factory=dict, repr=False)
    _twice: Mapping[str, Mapping[str, _BySession]] = field(default_factory=dict, repr=False)

    @property
    def columns(self) -> list[str]:
        """The names that ``value`` knows, in a plain spelling."""
        return list(self._keys)

    def has_column(self, column: str) -> bool:
        """Whether any table has this column; "sex" and "age" stand for whichever columns hold them."""
        return column_key(column) in self._keys

    def value(self, participant: str, column: str, session: str | None = None) -> str | None:
        """The session's value, else the participant's. Without a session, one that all sessions share."""
        found = self._values.get(participant, {}).get(self._keys.get(column_key(column), ""), {})
        return _lookup(found, session)

    def age(self, participant: str, session: str | None = None) -> float | None:
        """Years at the session, else the participant's age. Without either, the youngest session's."""
        return _age(self._values.get(participant, {}).get(_AGE, {}), session)

    def said_twice(self, participant: str, role: str, session: str | None) -> tuple[str, str] | None:
        """The sex or age in the participant's row and that in the session's, if both rows have one."""
        found = self._twice.get(participant, {}).get(role, {})
        own = _lookup({**found, None: None}, session) if found and session else None
        return (enrolled, own) if own and (enrolled := found[None]) else None

    def time(self, participant: str, session: str | None) -> float | None:
        """When a session took place, in years. Only differences within a participant have a meaning."""
        said = self._values.get(participant, {})
        dates, ages = ({s: v for s, v in said.get(key, {}).items() if s and v} for key in (_TIME, _AGE))
        axis: _BySession = dict((dates if len(dates) >= min(len(ages), 2) else ages).items())
        years = _lookup(axis, session) if session else None
        return None if years is None else float(years)


def load_labels(
    bids_dir: Path | None,
    participants: Collection[str],
    *,
    labels_file: Path | None = None,
    columns: LabelColumns = LabelColumns(),  # noqa: B008 (frozen)
    share: Share = Share(),  # noqa: B008 (frozen)
    others: Collection[str] = (),
) -> Labels:
    """Read the labels of ``participants`` ("sub-01"). ``labels_file`` wins over the dataset's tables.

    ``share`` says which rows of that file are theirs. Beside the usual columns, only the ``others`` are read.
    """
    notes, scanned = Notes(), sorted(set(participants))
    is_needed = needed_columns([*others, *filter(None, astuple(columns))])
    sources = list(_tables(bids_dir, scanned, labels_file, columns, share, is_needed, notes))
    if share.own:
        require_named_columns([each.table for each in sorted(sources, key=lambda s: bool(s.owner))], columns)
    statements = Statements(scanned, columns, notes)
    for source in sources:
        statements.add(source)
        for sentence in source.table.notes:
            notes.add(f"{source.kind}: {sentence}", *([source.name] if source.owner else []))
    values = _reconcile_all(statements)
    everyone = {name: _person(said) for name, said in values.items()}
    _check_families(everyone, values, set(scanned), notes)
    if sources and (missing := [name for name in scanned if name not in values]):
        tables = " or ".join(dict.fromkeys(source.kind for source in sources))
        notes.add(f"Participants with scans have no row in {tables}", *missing)
    settled = settle(everyone)
    people = {name: settled[name] for name in scanned if name in settled}
    return Labels(people, notes.sentences(), values, statements.keys, _said_twice(statements))


def _tables(
    bids_dir: Path | None,
    scanned: list[str],
    labels_file: Path | None,
    columns: LabelColumns,
    share: Share,
    is_needed: Callable[[str], bool],
    notes: Notes,
) -> Iterator[LabelTable]:
    """The tables there are. One that cannot be read stops the run only if it is the main one."""
    id_names = (*SPELLINGS["participant"], *filter(None, [columns.participant]))
    if bids_dir is not None:
        shared = bids_dir / "participants.json"
        files = [(None, "participants.tsv"), *((name, f"{name}/{name}_sessions.tsv") for name in scanned)]
        for owner, name in files:
            if not os.path.lexists(f"{bids_dir}/{name}"):
                continue
            path = bids_dir / name
            try:
                table = read_table(path, header_names=SPELLINGS["session"] if owner else id_names, is_needed=is_needed)
            except BidsSiftError as error:
                if not (owner or labels_file or (path.is_file() and path.stat().st_size == 0)):
                    raise
                notes.add("Tables that cannot be read were not used", str(error))
                continue
            sidecars = (path.with_suffix(".json"), bids_dir / "sessions.json", shared) if owner else (shared,)
            yield LabelTable(table, name, sidecars, owner)
    if labels_file is not None:
        label_names = [*chain(*SPELLINGS.values()), *filter(None, astuple(columns))]
        table = read_table(labels_file, header_names=id_names, wanted_names=label_names, is_needed=is_needed)
        if not (table := share.rows_of(table, columns, notes)).rows and not share.own:
            return
        name = str(labels_file) if labels_file.name == "participants.tsv" else labels_file.name
        yield LabelTable(table, name, (labels_file.with_suffix(".json"),), preferred=True)


def _reconcile_all(statements: Statements) -> dict[str, dict[str, _BySession]]:
    """Every value, with notes only on the participants who have scans."""
    scanned, unreported = set(statements.scanned), Notes()
    return {
        name: {
            key: _reconcile(
                name, key, statements.titles[key], said, statements.notes if name in scanned else unreported
            )
            for key, said in columns.items()
        }
        for name, columns in statements.about.items()
    }


def _said_twice(statements: Statements) -> dict[str, dict[str, _BySession]]:
    """Keep apart the sex and age in a participant's row and in their sessions' rows. The labels file comes last."""
    found: dict[str, dict[str, _BySession]] = defaultdict(dict)
    for name, columns in statements.about.items():
        for role in ("sex", "age"):
            said: _BySession = {each.session: each.value for each in columns.get(role_key(role), ())}
            if None in said and len(said) > 1:
                found[name][role] = said
    return dict(found)


def _reconcile(name: str, key: str, title: str, said: list[Statement], notes: Notes) -> _BySession:
    """One value for each session, or one for life. A single age never replaces the sessions' ages."""
    if len(said) == 1:
        return {None if key in _LIFELONG else said[0].session: said[0].value}
    for_life = key not in (_AGE, _TIME) and any(each.preferred and each.session is None for each in said)
    by_session = defaultdict(list)
    for each in said:
        overruled = for_life and not each.preferred
        by_session[None if key in _LIFELONG or overruled else each.session].append(each)
    found: _BySession = {}
    for session, rivals in by_session.items():
        best = {each.value for each in rivals if each.preferred} or {each.value for each in rivals}
        found[session] = next(iter(best)) if len(best) == 1 else None
        places = {each.value: each.place for each in rivals}
        if len(places) > 1:
            outcome = "so it counts as unknown" if found[session] is None else "and the labels file was used"
            case = some(f"{value} in {place}" for value, place in places.items())
            notes.add(f"Rows disagree on {title}, {outcome}", f"{name} ({case})")
    return found


def _lookup(found: _BySession, session: str | None) -> str | None:
    if session is None:
        distinct = {found[None]} if None in found else set(found.values())
        return distinct.pop() if len(distinct) == 1 else None
    label = bare(session, "ses")
    if label in found:
        return found[label]
    alike = [key for key in found if key and key.casefold().lstrip("0") == label.casefold().lstrip("0")]
    return found[alike[0]] if len(alike) == 1 else found.get(None)


def _age(found: _BySession, session: str | None) -> float | None:
    if session is None and None not in found:
        return min((float(age) for age in found.values() if age), default=None)
    age = _lookup(found, session)
    return None if age is None else float(age)


def _person(said: Mapping[str, _BySession]) -> Person:
    labels = {role: said.get(role_key(role), {}).get(None) for role in _FAMILY_ROLES}
    if labels["twin_set"] and not (labels["family"] or labels["mother"] or labels["father"]):
        labels["family"] = f"twins-{labels['twin_set']}"
    return Person(**labels, age=_age(said.get(_AGE, {}), None))


def _check_families(
    people: dict[str, Person], values: Mapping[str, Mapping[str, _BySession]], scanned: set[str], notes: Notes
) -> None:
    """Note what cannot be right, and forget the zygosity of MZ twins whose sexes differ.

    Their sexes are kept, since checking those against the scans is what shows which row is wrong.
    """
    found = [
        sentence
        for sentence in contradictions(people)
        if "sub-" not in sentence or scanned & set(sentence.replace(",", " ").split())
    ]
    for sentence in found[:_MOST_FAMILY_NOTES]:
        notes.add(f"Family labels: {sentence}")
    if len(found) > _MOST_FAMILY_NOTES:
        notes.add(f"Family labels: there are {len(found) - _MOST_FAMILY_NOTES} more such problems")
    settled = settle(people)
    twins = {name: person for name, person in settled.items() if person.zygosity == "MZ"}
    for pair, kind in related_pairs(twins).items():
        if kind == "MZ" and {values[name].get(_SEX, {}).get(None) for name in pair} == {"F", "M"}:
            notes.add("MZ twins differ in sex, so their zygosity counts as unknown", " and ".join(pair))
            for name in pair:
                people[name] = replace(people[name], zygosity=UNPAIRED_MZ)
