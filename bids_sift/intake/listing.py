"""The ``PATH`` arguments, and all the images below them as one list, before any is given to a participant."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from bids_sift.dataset.discovery import discover
from bids_sift.dataset.notes import Notes
from bids_sift.dataset.sources import Selection
from bids_sift.errors import InvalidBidsError, MissingInputError, NothingSelectedError, UsageError
from bids_sift.files import require_file
from bids_sift.intake.dicom_kinds import UNKNOWN
from bids_sift.intake.dicom_series import DicomSeries, with_issuers
from bids_sift.intake.extraction import PackedImage, Part, named_arrays
from bids_sift.intake.ids import Claim, layout_claims, study_labels, told_apart
from bids_sift.intake.image_files import contrast_of_file, contrast_of_name, why_not_by_name
from bids_sift.intake.privacy import Redactor
from bids_sift.intake.walk import Contents, contents_of
from bids_sift.reasons import CLOSED_FOLDER, DAMAGED_ARCHIVE, EMPTY_DATASET, IN_ARCHIVE, TOO_DEEP, UNREAD_FORMAT, Reason
from bids_sift.scans.gradients import sibling_gradients

_MAY_HOLD_DICOM = {reason.code for reason in (CLOSED_FOLDER, DAMAGED_ARCHIVE, IN_ARCHIVE, TOO_DEEP, UNREAD_FORMAT)}


@dataclass(frozen=True)
class Image:
    """A file or a DICOM series, with the id that it claims by itself. A ``reason`` says why it is not checked.

    ``source`` may be shown. ``true_source`` has the patients' names still in it, and so has ``place``, which is that
    with the whole path to it. ``scope`` is where the ids of its layout are unique.
    """

    source: str
    found_in: str
    path: Path
    place: str
    true_source: str
    contrast: str = ""
    claim: Claim = field(default_factory=Claim)
    scope: str = ""
    gradients: tuple[Path | None, Path | None] = (None, None)
    series: DicomSeries | None = None
    part: Part | None = None
    reason: Reason | None = None


def _labels(paths: Sequence[Path]) -> list[str]:
    """The last names, with as many of the folders above as tell equal ones apart."""
    depths = [1] * len(paths)
    while True:
        labels = ["/".join(path.parts[1:][-depth:]) or "root" for path, depth in zip(paths, depths, strict=True)]
        uses = Counter(labels)
        deeper = [n for n, label in enumerate(labels) if uses[label] > 1 and depths[n] < len(paths[n].parts)]
        if not deeper:
            return labels
        for number in deeper:
            depths[number] += 1


def labelled_paths(paths: Sequence[Path], out_dir: Path) -> dict[str, Path]:
    """The absolute paths by label, in their order. Links are kept, as DataLad's lead to names without meaning."""
    if not paths:
        raise UsageError("there is no PATH to check")
    absolute = [path.resolve() if ".." in path.parts else path.absolute() for path in paths]
    places: dict[str, Path] = {}
    for given, path in zip(paths, absolute, strict=True):
        if not os.path.lexists(path):
            raise MissingInputError(f"{given}: no such file or folder")
        if not path.is_dir():
            require_file(given)
        if (place := os.path.realpath(path) if path.is_dir() else str(path)) in places:
            raise UsageError(
                f"{given}: is given twice" + ("" if places[place] == given else f", also as {places[place]}")
            )
        if Path(place).is_relative_to(os.path.realpath(out_dir)):
            raise UsageError(f"{given}: is the output folder or lies in it; choose an --output of its own")
        places[place] = given
    return dict(zip(_labels(absolute), absolute, strict=True))


class _Lister:
    """Makes the images of one ``PATH``."""

    def __init__(self, label: str, root: Path, notes: Notes, arrays: Sequence[str]) -> None:
        self.label, self.root, self.notes, self.arrays = label, root, notes, arrays

    def image(self, source: str, path: Path | None = None, reason: Reason | None = None) -> Image:
        place = f"{self.root}{source[len(self.label) :]}"
        return Image(source, self.label, path or self.root, place, source, reason=reason)

    def files(self, found: Mapping[str, Path], packed: Mapping[str, PackedImage]) -> Iterator[Image]:
        reasons = {source: reason for source in found if (reason := why_not_by_name(source))}
        claims = layout_claims(found.keys() - reasons.keys())
        for source, path in found.items():
            image = self.image(source, path, reasons.get(source))
            if not image.reason:
                claim = claims.get(source, Claim())
                # nnU-Net's numbers hold for one folder. A file that is a PATH has no dataset of its own.
                scope = source.rpartition("/")[0] if claim.origin.startswith("nnU") else self.label
                scope = "" if source == self.label else scope
                image = replace(image, claim=claim, scope=scope)
                if part := packed.get(source):
                    named = (
                        "dwi"
                        if {".bval", ".bvec"} <= {*part.extensions}
                        else contrast_of_name(source.rpartition("/")[2])
                    )
                    image = replace(image, contrast=named or UNKNOWN, part=part)
                else:
                    image = replace(image, contrast=contrast_of_file(path), gradients=sibling_gradients(path))
            yield from self._each_array(image)

    def _each_array(self, image: Image) -> Iterator[Image]:
        """Make a scan of each array that ``--array`` names in a file."""
        if not (parts := [] if image.reason else named_arrays(image.path, self.arrays)):
            yield image
        for part in parts:
            own = f"#{part.name}" if len(parts) > 1 else ""
            yield replace(image, source=image.source + own, place=image.place + own, part=part)

    def dataset(self, name: str, root: Path) -> Iterator[Image]:
        try:
            found = discover(root, Selection(), validate=False)
        except (NothingSelectedError, InvalidBidsError):
            yield self.image(name, reason=EMPTY_DATASET)
            return
        for sentence in found.notes:
            self.notes.add(f"{name}: {sentence}")
        for other in found.passed_over:
            yield self.image(f"{name}/{other.path}", reason=other.reason)
        for own in found.sources:
            claim = Claim(own.participant.removeprefix("sub-"), own.session or "", "BIDS names")
            image = self.image(f"{name}/{own.relative}", own.path)
            yield replace(image, contrast=own.suffix, claim=claim, scope=name, gradients=(own.bval, own.bvec))

    def images(self, contents: Contents, studies: Mapping[tuple[str, str], str]) -> Iterator[Image]:
        yield from self.files(contents.images, contents.packed)
        for name, root in contents.datasets.items():
            yield from self.dataset(name, root)
        for series in contents.series:
            claim = Claim(series.patient, studies[series.patient, series.study], "DICOM's patient ids")
            image = self.image(f"{series.folder}#{series.number}", reason=series.reason)
            yield replace(image, contrast=series.contrast, claim=claim, series=series)
        for name, reason in contents.unread.items():
            yield self.image(name, reason=reason)


def _redacted(image: Image, redact: Redactor) -> Image:
    source, found_in, scope = map(redact.path, (image.source, image.found_in, image.scope))
    series = image.series and replace(image.series, folder="", description=redact.description(image.series.description))
    return replace(image, source=source, true_source=image.source, found_in=found_in, series=series, scope=scope)


def list_images(
    roots: Mapping[str, Path],
    skipped: Collection[Path],
    notes: Notes,
    redact: Redactor,
    arrays: Sequence[str],
    of_one_study: bool,
) -> list[Image]:
    """List each root's images, and teach ``redact`` the names. A root that lies in another belongs only to itself."""
    apart = {os.path.realpath(path) for path in (*roots.values(), *skipped)}
    contents = {label: contents_of(root, label, redact, apart) for label, root in roots.items()}
    every = list(with_issuers([series for found in contents.values() for series in found.series]))
    studies, rest = study_labels(every), iter(every)
    for found in contents.values():
        found.series = list(islice(rest, len(found.series)))
        for name, reason in found.unread.items() if redact.knows_names else ():
            if reason.code in _MAY_HOLD_DICOM:
                redact.learn(None, name)
    images = []
    for label, root in roots.items():
        own = [
            _redacted(image, redact) for image in _Lister(label, root, notes, arrays).images(contents[label], studies)
        ]
        if all(image.reason for image in own):
            notes.add("Paths have no scan to check", redact.path(label))
        for name in contents[label].unread:
            notes.add("Files could not be read", redact.path(name))
        images += own
    laid_out = [number for number, image in enumerate(images) if image.claim.id and not (image.series or of_one_study)]
    claims = told_apart([images[n].claim for n in laid_out], [images[n].scope for n in laid_out])
    for number, claim in zip(laid_out, claims, strict=True):
        images[number] = replace(images[number], claim=claim)
    return images
