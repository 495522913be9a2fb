"""All the images below the paths, as one list, before any is given to a participant."""

import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_sift.dataset.discovery import discover
from bids_sift.dataset.notes import Notes
from bids_sift.dataset.sources import Selection
from bids_sift.errors import InvalidBidsError, NothingSelectedError
from bids_sift.intake.dicom_series import DicomSeries
from bids_sift.intake.ids import Claim, layout_claims, study_labels, told_apart
from bids_sift.intake.image_files import contrast_of_file, why_not_by_name
from bids_sift.intake.privacy import Redactor
from bids_sift.intake.walk import Contents, contents_of
from bids_sift.reasons import EMPTY_DATASET, Reason
from bids_sift.scans.gradients import sibling_gradients


@dataclass(frozen=True)
class Image:
    """A file or a DICOM series, with the id that it claims by itself. A ``reason`` says why it is not checked.

    ``place`` is its ``source`` with the whole path to it. ``scope`` is where the ids of its layout are unique.
    """

    source: str
    found_in: str
    path: Path
    place: str
    contrast: str = ""
    claim: Claim = field(default_factory=Claim)
    scope: str = ""
    gradients: tuple[Path | None, Path | None] = (None, None)
    series: DicomSeries | None = None
    reason: Reason | None = None


class _Lister:
    """Makes the images of one ``PATH``."""

    def __init__(self, label: str, root: Path, notes: Notes) -> None:
        self.label, self.root, self.notes = label, root, notes

    def image(self, source: str, path: Path | None = None, reason: Reason | None = None) -> Image:
        place = f"{self.root}{source[len(self.label) :]}"
        return Image(source, self.label, path or self.root, place, reason=reason)

    def files(self, found: Mapping[str, Path]) -> Iterator[Image]:
        reasons = {source: reason for source in found if (reason := why_not_by_name(source))}
        claims = layout_claims(found.keys() - reasons.keys())
        for source, path in found.items():
            image = self.image(source, path, reasons.get(source))
            if not image.reason:
                claim = claims.get(source, Claim())
                # nnU-Net's numbers hold for one folder. A file that is a PATH has no dataset of its own.
                scope = source.rpartition("/")[0] if claim.origin.startswith("nnU") else self.label
                scope = "" if source == self.label else scope
                facts = {"claim": claim, "scope": scope, "gradients": sibling_gradients(path)}
                image = replace(image, contrast=contrast_of_file(path), **facts)  # type: ignore[arg-type]
            yield image

    def dataset(self, name: str, root: Path) -> Iterator[Image]:
        try:
            found = discover(root, Selection(modalities=("all",)), validate=False)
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
        yield from self.files(contents.images)
        for name, root in contents.datasets.items():
            yield from self.dataset(name, root)
        for series in contents.series:
            claim = Claim(series.patient, studies[series.patient, series.study], "DICOM's patient ids")
            image = self.image(f"{series.folder}#{series.number}", reason=series.reason)
            yield replace(image, contrast=series.contrast, claim=claim, series=series)
        for name, reason in contents.unread.items():
            yield self.image(name, reason=reason)


def _redacted(image: Image, redact: Redactor, labels: Mapping[str, str]) -> Image:
    series = image.series and replace(image.series, folder="", description=redact(image.series.description))
    label = labels[image.found_in]
    source = label + redact(image.source[len(image.found_in) :])
    return replace(image, source=source, found_in=label, series=series, scope=redact(image.scope))


def list_images(roots: Mapping[str, Path], skipped: Collection[Path], notes: Notes) -> list[Image]:
    """The images of each root in turn. A root that lies in another belongs only to itself."""
    redact, apart = Redactor(), {os.path.realpath(path) for path in (*roots.values(), *skipped)}
    contents = {label: contents_of(root, label, redact, apart) for label, root in roots.items()}
    studies = study_labels(series for found in contents.values() for series in found.series)
    labels = {label: redact(label) for label in roots}
    labels |= {
        label: f"{new}-{n}"
        for n, (label, new) in enumerate(labels.items(), 1)
        if new != label and roots.keys() - {label}
    }
    images = []
    for label, root in roots.items():
        own = [
            _redacted(image, redact, labels) for image in _Lister(label, root, notes).images(contents[label], studies)
        ]
        if all(image.reason for image in own):
            notes.add("Paths have no scan to check", labels[label])
        for name in contents[label].unread:
            notes.add("Files could not be read, and group/unchecked.tsv says why", redact(name))
        images += own
    laid_out = [number for number, image in enumerate(images) if image.claim.id and not image.series]
    claims = told_apart([images[n].claim for n in laid_out], [images[n].scope for n in laid_out])
    for number, claim in zip(laid_out, claims, strict=True):
        images[number] = replace(images[number], claim=claim)
    return images
