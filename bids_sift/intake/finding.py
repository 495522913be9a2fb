"""From the paths of ``check`` to the sources of the participant level."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path

from bids_sift.dataset.exclusion import matching
from bids_sift.dataset.notes import Notes, some
from bids_sift.dataset.passed_over import PassedOver
from bids_sift.dataset.sources import Discovery
from bids_sift.errors import BadDataError, NothingSelectedError, UsageError
from bids_sift.escapes import one_line
from bids_sift.files import digest
from bids_sift.intake import ids
from bids_sift.intake.dicom_kinds import UNKNOWN
from bids_sift.intake.image_files import stem_of
from bids_sift.intake.listing import Image, labelled_paths, list_images
from bids_sift.intake.manifest import Manifest, Row
from bids_sift.intake.privacy import Redactor, scrubbed
from bids_sift.intake.sources import FOLDER, DicomSource, Found, PlainFile, in_channels
from bids_sift.reasons import EXCLUDED

_NOT_PLAIN = re.compile(r"[,\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]|^[\s=+@-]|\s$")


@dataclass(frozen=True)
class Intake:
    """The ``sources`` by participant, the other images, and remarks. ``about_ids`` says where the ids are from.

    ``rows`` has the manifest's row of each source that has one, by its name. ``places`` has the true path of each
    image whose source has a pseudonym. ``others`` are the ``passed_over`` as they were listed, and ``shown`` turns an
    id into what may be shown of it.
    """

    sources: list[Found]
    passed_over: list[PassedOver]
    notes: list[str]
    about_ids: str
    manifest: Manifest | None
    rows: dict[str, Row]
    places: dict[str, str] = field(repr=False)
    others: list[Image] = field(repr=False)
    shown: Callable[[str], str] = field(repr=False)

    @property
    def discovery(self) -> Discovery:
        """As the participant level takes it."""
        return Discovery(list(self.sources), self.notes, passed_over=self.passed_over)

    def write_labels(self, folder: Path) -> Path | None:
        """The manifest's labels as a table of participants, if it has any."""
        owners = [(self.rows[s.name], s.participant, s.session) for s in self.sources if s.name in self.rows]
        return self.manifest.write_labels(owners, folder) if self.manifest else None


def _overruled(image: Image, claim: ids.Claim) -> Image:
    """A study is still a session under another id."""
    session = claim.session or (image.claim.session if image.series or not claim.id else "")
    return replace(image, claim=(claim if claim.id else image.claim)._replace(session=session))


def _search(pattern: re.Pattern[str], image: Image) -> re.Match[str] | None:
    """Search the true path. The folder of a DICOM series is also tried as its files have it, with a slash."""
    folder = image.true_source.rpartition("#")[0]
    return pattern.search(image.true_source) or (pattern.search(f"{folder}/") if image.series else None)


def _by_pattern(images: Sequence[Image], pattern: re.Pattern[str], notes: Notes) -> Iterator[Image]:
    claims = [ids.claim_of(_search(pattern, image), "--id-pattern") for image in images]
    if not any(claim.id for claim in claims):
        raise UsageError(f"--id-pattern {pattern.pattern}: matches none of {some(image.source for image in images)}")
    for image, claim in zip(images, claims, strict=True):
        if not claim.id:
            notes.add("--id-pattern finds no id in", image.source)
        yield _overruled(image, claim)


def _spellings(image: Image) -> tuple[str, ...]:
    """The ways in which a manifest may name an image: as a path, by its source, or below its PATH."""
    sources, depth = (image.true_source, image.source), len(re.split("[/#]", image.found_in))
    below = (re.split("[/#]", own, maxsplit=depth)[-1] for own in sources)
    return image.place, *sources, *below


def _manifest_rows(images: Sequence[Image], manifest: Manifest, notes: Notes, redact: Redactor) -> list[Row | None]:
    rows = [manifest.row_of(_spellings(image)) for image in images]
    unused = [redact.other_path(path) for path in manifest.unused()]
    if not any(rows):
        there = some(image.source for image in images)
        raise BadDataError(f"{manifest.path}: its paths ({some(unused, 3)}) name none of {there}")
    for path in unused:
        notes.add(f"Rows of {manifest.path.name} name no image", path)
    for row in {row.line: row for row in rows if row}.values():  # a family or a parent may go by name, as an id may
        row.labels.update({name: redact.label(row.labels[name]) for name in manifest.kin_columns})
    for image in (image for image, row in zip(images, rows, strict=True) if row is None and not image.reason):
        notes.add(f"Images have no row in {manifest.path.name}", image.source)
    return rows


def _by_row(image: Image, row: Row | None) -> Image:
    if row is None:
        return image
    image = _overruled(image, ids.Claim(row.id, row.session.removeprefix("ses-"), "the manifest"))
    return replace(image, contrast=row.contrast or image.contrast)


def _with_exclusions(images: list[Image], patterns: Sequence[str], notes: Notes, redact: Redactor) -> list[Image]:
    """Give the images that ``--exclude`` names that reason."""
    found = (
        [matching(patterns, [image.source, image.true_source], image.place) for image in images]
        if patterns
        else [[]] * len(images)
    )
    if unused := sorted(set(patterns).difference(*found)):
        notes.add("--exclude matches no image", *map(redact.other_path, unused))
    return [replace(image, reason=EXCLUDED) if own else image for image, own in zip(images, found, strict=True)]


def _with_shown_ids(image: Image, redact: Redactor) -> Image:
    claim = image.claim._replace(id=redact.label(image.claim.id), session=redact.label(image.claim.session))
    return replace(image, claim=claim)


def _plain(source: str) -> str:
    """Spell a source as the ids of cases and made-up participants are hashed from it, which must never change."""
    return _NOT_PLAIN.sub("_", source)


def _names(images: Sequence[Image], spelled: Callable[[str], str]) -> list[str]:
    """Give each source a name of its own. Series of one folder and number are told apart by their ids."""
    names = [spelled(image.source) for image in images]
    uses = Counter(names)
    for number, (image, name) in enumerate(zip(images, names, strict=True)):
        if uses[name] > 1 and image.series:
            names[number] = spelled(f"{name} ({image.claim.id or 'no id'} {image.claim.session})")
    taken: Counter[str] = Counter()
    for number, name in enumerate(names):
        taken[name] += 1
        names[number] = name if taken[name] == 1 else f"{name} ({taken[name]})"
    return names


def _participant(image: Image, name: str) -> str:
    """Without an id, a file is a participant of its own, and so is a DICOM study."""
    if image.claim.id:
        return f"sub-{ids.label_of(image.claim.id.removeprefix('sub-'))}"
    if image.series:
        return f"sub-study-{digest([image.found_in, image.series.study])[:10]}"
    return participant_of_file(image.source, name)


def participant_of_file(source: str, name: str = "") -> str:
    """Make up the participant of a file without an id. Give its ``name`` if that is not just its source."""
    stem = re.sub(r"[^A-Za-z0-9]", "", stem_of(source.rpartition("/")[2]) or "")
    return f"sub-{stem[-20:] or 'file'}-{digest(name or _plain(source))[:10]}"


def _source(image: Image, name: str, plain: str, redact: Redactor) -> Found:
    kind = partial(DicomSource, series=image.series) if image.series else partial(PlainFile, part=image.part)
    return kind(
        path=image.path,
        name=name,
        participant=_participant(image, plain),
        plain_name="" if plain == name else plain,
        session=ids.label_of(image.claim.session) if image.claim.session else None,
        suffix=image.contrast,
        datatype=FOLDER,
        dataset="",
        relative=image.source,
        bval=image.gradients[0],
        bvec=image.gradients[1],
        found_in=image.found_in,
        given_id=image.claim.id,
        pseudonyms=redact.pseudonyms_in(image.true_source),
    )


def _about_ids(images: Sequence[Image]) -> str:
    origins = Counter(image.claim.origin if image.claim.id else "" for image in images)
    if not (bare := origins.pop("", 0)) and len(origins) == 1:
        return f"Ids are from {next(iter(origins))}."
    if not origins:
        return "No ids were found, so the scans were only sorted into people. --id-pattern or --manifest gives ids."
    parts = " and ".join(f"{origin} ({number:,} of {len(images):,} images)" for origin, number in origins.most_common())
    return f"Ids are from {parts}" + (f"; {bare:,} without an id can only be copies or overlaps." if bare else ".")


def find_sources(
    paths: Sequence[Path],
    out_dir: Path,
    id_pattern: str | None = None,
    manifest_file: Path | None = None,
    arrays: Sequence[str] = (),
    exclude: Sequence[str] = (),
    predict: Sequence[str] = (),
    of_one_study: bool = False,
) -> Intake:
    """Find the images below the paths, and give each its id. Only headers are read, and nothing is written.

    With ``of_one_study`` the paths are visits: equal ids in two of them are one id, and they need not have a scan.
    """
    if id_pattern is not None and manifest_file is not None:
        raise UsageError("give --id-pattern or --manifest, not both")
    notes, roots = Notes(), labelled_paths(paths, out_dir)
    pattern = None if id_pattern is None else ids.id_pattern(id_pattern)
    manifest = Manifest(manifest_file, notes, predict) if manifest_file else None
    redact = Redactor()
    listed = _with_exclusions(
        list_images(roots, [out_dir], notes, redact, arrays, of_one_study), exclude, notes, redact
    )
    passed_over = [PassedOver("", None, image.source, image.reason, UNKNOWN) for image in listed if image.reason]
    if len(passed_over) == len(listed) and not (of_one_study and listed):
        others = some(f"{image.path} {image.reason}" for image in passed_over)
        given = scrubbed(some(map(str, paths)), redact.pseudonyms)
        raise NothingSelectedError(f"{given}: no scan was found" + (f" ({others})" if others else ""))
    rows = _manifest_rows(listed, manifest, notes, redact) if manifest else [None] * len(listed)
    kept = [(image, row) for image, row in zip(listed, rows, strict=True) if not image.reason]
    images = [_by_row(*pair) for pair in kept]
    images = list(_by_pattern(images, pattern, notes)) if pattern and images else images
    images = [_with_shown_ids(image, redact) for image in images]
    names = zip(images, _names(images, one_line), _names(images, _plain), strict=True)
    parts = [in_channels(_source(*named, redact)) for named in names]
    sources = sorted(chain.from_iterable(parts), key=lambda source: (source.participant, source.name))
    by_name = {source.name: row for own, (_, row) in zip(parts, kept, strict=True) if row for source in own}
    sentences = [scrubbed(sentence, redact.pseudonyms) for sentence in notes.sentences()]
    places = {image.source: image.place for image in listed if image.source != image.true_source}
    left = [image for image in listed if image.reason]
    return Intake(sources, passed_over, sentences, _about_ids(images), manifest, by_name, places, left, redact.label)
