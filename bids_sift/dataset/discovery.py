"""Finding the scans of a BIDS dataset, with their masks and gradient files.

Each participant is looked at alone, so a job for one of them is quick in a dataset of any size, and
finds the same as a job for all.
"""

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from bids_sift.dataset import scan_checks as checks
from bids_sift.dataset.ignored import read_ignored
from bids_sift.dataset.notes import Notes, some
from bids_sift.dataset.passed_over import PassedOver, why_not_taken
from bids_sift.dataset.scan_derivatives import derivative_roots, match_derivatives
from bids_sift.dataset.scan_filters import passes, read_filters, why_none_passes
from bids_sift.dataset.scan_names import ANATOMICAL, FOLDERS, MODALITIES, NO_SESSION, modality
from bids_sift.dataset.scan_tree import (
    Entry,
    inherited,
    list_participant,
    list_root,
    list_sessions,
    make_entry,
)
from bids_sift.dataset.sources import Discovery, Selection, Source, dataset_root
from bids_sift.errors import BidsSiftError, InvalidBidsError, NothingSelectedError
from bids_sift.files import read_json
from bids_sift.reasons import EXCLUDED, FILTERED, IGNORED, NOT_SELECTED, OUTSIDE, Reason
from bids_sift.settings import MAGNITUDES

_SCANNED = frozenset(folder for suffix in MODALITIES for folder in FOLDERS[suffix])
_MASKED = frozenset((*ANATOMICAL, "dwi"))


def discover(
    bids_dir: Path, selection: Selection, derivatives: Sequence[Path] = (), *, validate: bool = True
) -> Discovery:
    """Find the selected scans of a BIDS dataset.

    Parameters
    ----------
    bids_dir : Path or BIDSLayout
    selection : Selection
    derivatives : sequence of Path or BIDSLayout
        Where to look for masks and preprocessed images.
    validate : bool
        Stop at selected scans that could make the result wrong.

    Returns
    -------
    Discovery
        The scans as ``sources``, and each dataset's folder in ``links``.

    Raises
    ------
    MissingInputError, InvalidBidsError
        If a folder does not exist, or fails the validation.
    NothingSelectedError
        If there is no scan, unless participants were named whose sessions hold only other data, such as EEG.
    """
    search = _Search(_absolute(bids_dir), selection, [_absolute(path) for path in derivatives], validate)
    participants = search.participants()
    sources = [source for participant in participants for source in search.sources(participant)]
    if search.problems:
        raise InvalidBidsError(f"{search.root}: {some(search.problems)}; correct this, or pass --skip-bids-validation")
    search.note_filters(sources)
    idle = [] if sources else search.idle_sessions()
    if sources:
        search.note_gaps(participants, sources)
    elif not idle:
        raise NothingSelectedError(search.explain_nothing(participants))
    links = {"raw": search.root} | {name: root for name, (root, _) in search.derived.items()}
    sources.sort(key=lambda source: (source.participant, source.name))
    return Discovery(sources, search.notes.sentences(), links, search.others, search.passed_over, idle)


def raw_scans(bids_dir: Path, selection: Selection) -> tuple[dict[Entry, str], list[Entry]]:
    """The selected raw scans with their names, and the files at the top, by one quick walk that checks nothing."""
    search = _Search(_absolute(bids_dir), selection, (), False)
    found: dict[Entry, str] = {}
    for participant in sorted(search.raw & (selection.participant_ids or search.raw)):
        found |= search.named(search.entries(participant)[0], search.modalities)
    return found, search.top_files


def raw_source(bids_dir: Path, relative: str, top_files: Sequence[Entry] | None = None) -> Source:
    """The raw scan at a known place, with its gradient files. ``top_files`` saves listing the dataset's top."""
    *folders, file = relative.split("/")
    scan, entries = make_entry(root := _absolute(bids_dir), "raw", tuple(folders), file), []
    if scan.name.suffix == "dwi":
        top = list_root(root, "raw")[1] if top_files is None else top_files
        entries = [*top, *list_participant(root, "raw", folders[0], Notes())]
    return _source(scan, scan, checks.unique_names([scan])[scan], None, entries)


def _source(scan: Entry, image: Entry, name: str, mask: Entry | None, entries: Sequence[Entry]) -> Source:
    suffix = scan.name.suffix
    gradients = entries if suffix == "dwi" else []
    return Source(
        path=image.path,
        name=name,
        participant=scan.folders[0],
        session=scan.entities.get("ses"),
        suffix=suffix,
        datatype=scan.datatype,
        dataset=image.dataset,
        relative=image.relative,
        mask=mask.located() if mask else None,
        bval=inherited(scan, ".bval", gradients),
        bvec=inherited(scan, ".bvec", gradients),
        raw=None if image is scan else scan.located(),
    )


def _absolute(path: Path) -> Path:
    """Links are kept, unless a ``..`` could then lead somewhere else."""
    path = dataset_root(path).absolute()
    return Path(os.path.realpath(path)) if ".." in path.parts else path


class _Search:
    """What one call of ``discover`` knows about the datasets, and what it has to remark."""

    def __init__(self, root: Path, selection: Selection, derivatives: Sequence[Path], validate: bool) -> None:
        self.root, self.selection, self.validate = root, selection, validate
        self.notes = Notes()
        self.problems: list[str] = []
        wanted = list(dict.fromkeys(map(modality, selection.modalities)))
        self.takes_all = len(wanted) == len(MODALITIES)
        self.modalities = wanted
        self.others: list[Source] = []
        self.passed_over: list[PassedOver] = []
        self.refused: dict[str, list[dict[str, str]]] = {}  # by the filter file
        self.held_back = False  # by .bidsignore
        self.sessions = selection.session_labels
        self.raw, self.top_files = list_root(root, "raw")
        self.ignored = read_ignored(root, self.notes)
        self.derived = derivative_roots(derivatives, self.notes)
        self.filters = read_filters(selection.filter_file, wanted, self.notes)
        self._check_root()

    def _check_root(self) -> None:
        description = self.root / "dataset_description.json"
        if self.validate and not self.raw and not os.path.lexists(description):
            raise InvalidBidsError(
                f"{self.root}: is not a BIDS dataset: it has no sub-* folders and no dataset_description.json. "
                "For DICOM and plain folders, use bids_sift check"
            )
        try:
            read_json(description)
        except BidsSiftError as error:
            self.notes.add(f"The dataset was used without its description ({error})")
        for file in sorted(entry.file for entry in self.top_files if entry.is_any_image):
            if file not in self.ignored:
                self.notes.add("Images outside the participants' folders were not used", file)
            reason = IGNORED if file in self.ignored else EXCLUDED if self._is_excluded(file) else OUTSIDE
            self.passed_over.append(PassedOver("", None, file, reason))

    def _is_excluded(self, relative: str) -> bool:
        return self.selection.excludes(relative, self.root)

    def participants(self) -> list[str]:
        """Those that were asked for, or all."""
        there = self.raw.union(*(names for _, names in self.derived.values()))
        wanted = self.selection.participant_ids
        if missing := sorted(wanted - there):
            raise NothingSelectedError(
                f"{self.root}: has no {some(missing)}; it has {some(sorted(there), 10) or 'no participants'}"
            )
        return sorted(wanted or there)

    def entries(self, participant: str) -> tuple[list[Entry], list[Entry]]:
        """A participant's raw files, and apart from them the images that .bidsignore names."""
        listed = list_participant(self.root, "raw", participant, self.notes) if participant in self.raw else []
        hidden = dict.fromkeys(entry for entry in listed if entry.is_image and entry.relative in self.ignored)
        return [entry for entry in listed if entry not in hidden], list(hidden)

    def named(self, entries: Sequence[Entry], modalities: Collection[str]) -> dict[Entry, str]:
        """The raw scans of these modalities that the rest of the selection takes, without any remark."""
        scans = checks.one_version_each(list(checks.candidates(entries, modalities, Notes())), Notes())
        return {scan: name for scan, name in checks.unique_names(list(scans)).items() if self._is_selected(scan)}

    def sources(self, participant: str) -> list[Source]:
        """A participant's selected scans. The rest of their images are added to ``others`` or ``passed_over``."""
        entries, hidden = self.entries(participant)
        others = self.named([entry for entry in entries if entry.name.suffix not in self.modalities], MODALITIES)
        self.others += [_source(scan, scan, name, None, ()) for scan, name in others.items()]
        taken = dict(self._taken(participant, entries, hidden))
        covered = {(scan.acquisition, scan.name.suffix) for scan in (*taken, *others)}
        for image in (*entries, *hidden):
            session = image.entities.get("ses")
            if (
                (image.is_any_image or image.obstacle)
                and image not in taken
                and image not in others
                and self.selection.takes_session(session)
            ):
                is_version = (image.acquisition, image.name.suffix) in covered
                reason = why_not_taken(image, self._left_out_by(image), is_version)
                self.passed_over.append(PassedOver(participant, session, image.relative, reason, image.name.suffix))
        return list(taken.values())

    def _taken(self, participant: str, entries: list[Entry], hidden: list[Entry]) -> Iterator[tuple[Entry, Source]]:
        """Derivatives are matched against all scans before any are filtered, or an average could pass."""
        scans = checks.one_version_each(list(checks.candidates(entries, self.modalities, self.notes)), self.notes)
        datasets = [
            list_participant(root, name, participant, self.notes)
            for name, (root, names) in self.derived.items()
            if participant in names
        ]
        if any("desc" in scan.entities for scan in scans):
            datasets.insert(0, entries)
        hidden = list(checks.candidates(hidden, self.modalities, Notes()))
        for scan in filter(self._is_selected, hidden):
            self.held_back = True
            self.notes.add("Scans that .bidsignore names were not used", scan.relative)
        kept = {(scan.acquisition, scan.name.suffix) for scan in scans} if hidden else set()
        hidden = [scan for scan in hidden if (scan.acquisition, scan.name.suffix) not in kept]
        matches = match_derivatives([*scans, *hidden], datasets, self.notes)
        orphans = matches.orphans if "T1w" in self.modalities else []
        if self.raw:  # otherwise the derivatives are all there is of the dataset
            for image in filter(self._is_selected, orphans):
                self.notes.add("Preprocessed images whose raw scan is not in the dataset were not used", image.relative)
            orphans = []
        names = checks.unique_names([*(matches.stand_ins.get(scan, scan) for scan in scans), *orphans])
        for scan in filter(self._is_selected, [*scans, *orphans]):
            self._check(scan, scans.get(scan, []))
            if scan in orphans:
                self.notes.add("Preprocessed images without a raw scan were used", scan.relative)
            image = matches.stand_ins.get(scan, scan)
            yield scan, _source(scan, image, names[image], matches.masks.get(scan), [*self.top_files, *entries])

    def _left_out_by(self, image: Entry) -> Reason | None:
        """Say how the user has left an image out, if they have."""
        if image.relative + "/" * bool(image.obstacle) in self.ignored:
            return IGNORED
        if not self._is_selected(image):
            return EXCLUDED if self._is_excluded(image.relative) else FILTERED
        return NOT_SELECTED if image.name.suffix in MODALITIES and image.name.suffix not in self.modalities else None

    def _is_selected(self, scan: Entry) -> bool:
        if not self.selection.takes_session(scan.entities.get("ses")) or self._is_excluded(scan.relative):
            return False
        if not (wanted := self.filters.get(scan.name.suffix)):
            return True
        rest = {"suffix": scan.name.suffix, "datatype": scan.datatype, "extension": scan.name.extension}
        if not (passed := passes(scan.entities | rest, wanted)):
            self.refused.setdefault(scan.name.suffix, []).append(scan.entities | rest)
        return passed

    def _check(self, scan: Entry, copies: Sequence[Entry]) -> None:
        for problem, remedy in checks.serious_problems(scan, copies):
            if self.validate:
                self.problems.append(f"{scan.relative}: {problem}")
            self.notes.add(f"Where {problem}, {remedy}", scan.relative)
        checks.note_oddities(scan, self.notes)

    def note_filters(self, sources: Sequence[Source]) -> None:
        """Name the keys at fault where the filter file leaves no scan of a modality."""
        for suffix in sorted(self.refused.keys() - {source.suffix for source in sources}):
            why = why_none_passes(self.refused[suffix], self.filters[suffix])
            self.notes.add(f"No {suffix} scan passes the filter file: {why}")

    def idle_sessions(self) -> list[tuple[str, str | None]]:
        """The selected sessions of named participants, if all that they hold is data that no selection would check."""
        if self.others or self.refused or self.held_back:
            return []
        images = {(image.participant, image.session) for image in self.passed_over}
        idle = [
            (participant, session)
            for participant in sorted(self.selection.participant_ids)
            for session, datatypes in list_sessions(self.root, participant).items()
            if self.selection.takes_session(session) and (datatypes - _SCANNED or (participant, session) in images)
        ]
        for participant, session in idle:
            self.notes.add("There is no scan to check in", f"{participant} ses-{session}" if session else participant)
        return idle

    def note_gaps(self, participants: Sequence[str], sources: Sequence[Source]) -> None:
        """Remark on whatever was asked for and gave no scan."""
        expected = {name for name in participants if f"{name}/" not in self.ignored and not self._is_excluded(name)}
        named = set() if self.takes_all else set(self.modalities)
        if named.issuperset(MAGNITUDES):  # a field map has only some of them
            named -= set(MAGNITUDES if any(s.suffix in MAGNITUDES for s in sources) else MAGNITUDES[1:])
        maskable = [s for s in sources if self.derived and s.suffix in _MASKED]
        gaps = {
            "Participants have no selected scan": expected - {s.participant for s in sources},
            "Sessions have no selected scan": self.sessions - {s.session or NO_SESSION for s in sources},
            "Modalities have no selected scan": named - {s.suffix for s in sources},
            "Scans have no mask in the derivatives": {s.name for s in maskable if not s.mask},
        }
        for cause, cases in gaps.items():
            if cases:
                self.notes.add(cause, *sorted(cases))

    def explain_nothing(self, participants: Sequence[str]) -> str:
        """What was asked for, and what is there instead."""
        listed = (list_participant(self.root, "raw", name, Notes()) for name in participants)
        images = [e for entries in listed for e in entries if e.is_image and e.name.suffix in MODALITIES]
        sessions = sorted({image.entities["ses"] for image in images if "ses" in image.entities})
        asked = "no scan" if self.takes_all else f"no {' or '.join(self.modalities)} scan"
        asked += f" in session {some(sorted(self.sessions))}" if self.sessions else ""
        asked += f" that passes {self.selection.filter_file}" if self.filters else ""
        asked += " that --exclude leaves" if self.selection.excluded else ""
        there = f"modalities: {some(sorted({image.name.suffix for image in images}), 10) or 'none'}"
        there += f"; sessions: {some(sessions, 10) or 'none'}; participants: {some(participants) or 'none'}"
        return " ".join([f"{self.root}: has {asked} (found {there}).", *self.notes.sentences()])
