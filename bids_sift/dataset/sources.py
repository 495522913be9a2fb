"""What discovery is asked for, and what it finds."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from bids_sift.dataset.exclusion import matching
from bids_sift.dataset.metadata import acquisition_facts, sidecar_values
from bids_sift.dataset.notes import some
from bids_sift.dataset.passed_over import PassedOver
from bids_sift.dataset.scan_names import MODALITIES, NO_SESSION, modality
from bids_sift.dataset.scan_tree import Located
from bids_sift.files import digest, file_digest
from bids_sift.settings import MAGNITUDES


def dataset_root(dataset: Any) -> Path:
    """Return the folder of a dataset that is given by its path or as a ``BIDSLayout``, whose index is not read."""
    return Path(dataset if isinstance(dataset, str | os.PathLike) else dataset.root)


@dataclass(frozen=True)
class Selection:
    """Which scans to find. Labels may come with or without sub- and ses-; none means all.

    Parameters
    ----------
    participants, sessions : tuple of str
        The session ``unnamed`` stands for scans without one.
    modalities : tuple of str
        BIDS suffixes. ``all`` stands for every one, and ``magnitude`` for the magnitude images of field maps.
    filter_file : Path, optional
        As for ``--bids-filter-file``.
    excluded : tuple of str
        Patterns, as for ``--exclude``.
    """

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    modalities: tuple[str, ...] = ("all",)
    filter_file: Path | None = None
    excluded: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        groups = {"all": MODALITIES, "magnitude": MAGNITUDES}
        if added := [suffix for name in self.modalities for suffix in groups.get(name.lower(), ())]:
            named = [modality(name) for name in self.modalities if name.lower() != "all"]
            object.__setattr__(self, "modalities", tuple(dict.fromkeys((*named, *added))))

    @cached_property
    def session_labels(self) -> set[str]:
        """The sessions, without ses-."""
        return {label.rstrip("/").removeprefix("ses-") for label in self.sessions}

    def takes_session(self, session: str | None) -> bool:
        """Whether scans of this session, or of none, are selected."""
        return not self.sessions or (session or NO_SESSION) in self.session_labels

    def excludes(self, relative: str, root: Path | None) -> bool:
        """Whether ``--exclude`` names the file at this place of a dataset."""
        return bool(
            self.excluded and matching(self.excluded, [relative], f"{root.absolute()}/{relative}" if root else "")
        )

    def scope(self) -> list[str]:
        """Name the participants, sessions and modalities, as far as they are narrowed."""
        modalities = sorted(self.modalities) if len(set(self.modalities)) < len(MODALITIES) else ()
        named = (sorted(self.participant_ids), sorted(f"ses-{label}" for label in self.session_labels), modalities)
        return [f"only {some(own)}" for own in named if own] + ["only what the filter file takes"] * bool(
            self.filter_file
        )

    @property
    def participant_ids(self) -> set[str]:
        """The participants, named as their folders are."""
        return {f"sub-{label.rstrip('/').removeprefix('sub-')}" for label in self.participants}


@dataclass(frozen=True)
class Source:
    """One scan of a BIDS dataset, which names, opens and describes itself. ``intake/sources`` has the other kinds.

    Links in ``path`` are not resolved, as DataLad's lead to names without meaning.
    ``name`` is the file name without extension, changed only where it would mislead or not be unique.
    ``session`` is that of the acquisition, even if a preprocessed image's name has none. ``raw`` is the
    scan that such an image stands in for.
    """

    path: Path
    name: str
    participant: str
    session: str | None
    suffix: str
    datatype: str
    dataset: str
    relative: str
    mask: Located | None = None
    bval: Path | None = None
    bvec: Path | None = None
    raw: Located | None = None
    #: Whether its suffix says what it is. Otherwise the image has the last word, and may be no scan at all.
    is_declared: ClassVar[bool] = True

    @property
    def label(self) -> str:
        """What a message calls it."""
        return str(self.path)

    @property
    def short_label(self) -> str:
        """What a stored message calls it, where no whole path may stand."""
        return self.path.name if self.is_declared else self.label

    @contextmanager
    def opened(self) -> Iterator[Path]:
        """Give the path of an image that can be read meanwhile."""
        yield self.path

    def reworded(self, text: str) -> str:
        """Put a note or an error in terms that the user knows and that may be stored."""
        return text

    def remarks(self, image: Path) -> list[str]:
        """Say what was found amiss in making the image that is ``opened``."""
        return []

    def images_of(self, image: Path) -> list[Path]:
        """List all the images that were made in opening it, this one first. A file as it is has none."""
        return []

    def fingerprint(self, of_image: Callable[[Path, str], str]) -> str:
        """Hash the content of all that it is made from. ``of_image`` hashes an image by its path and suffix."""
        paths = (self.mask.path if self.mask else None, self.bval, self.bvec)
        return digest([of_image(self.path, self.suffix), *(path and file_digest(path) for path in paths)])

    def inputs(self) -> list[Path]:
        """List the files that it is read from, and the sidecar beside it. Their modes say who may see its outputs."""
        image, others = (self.raw or self).path, (self.mask.path if self.mask else None, self.bval, self.bvec)
        return [self.path, image, image.with_name(f"{image.name.partition('.')[0]}.json"), *filter(None, others)]

    def origin(self) -> dict[str, Any]:
        """Say where it is and whose it is said to be, as fields of its sidecar."""
        return {
            "Scan": self.name,
            "Participant": self.participant,
            "Session": self.session,
            "Modality": self.suffix,
            "Sources": [f"bids:{item.dataset}:{item.relative}" for item in (self, self.mask) if item],
        }

    def header_values(self) -> Mapping[str, Any]:
        """Read what was recorded of the acquisition, by keyword. It may identify people, and is never stored as it is.

        A preprocessed image has the values of its raw scan.
        """
        return sidecar_values((self.raw or self).path, self.suffix)

    def recorded(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Pick the time and the scanner from its ``header_values``, as fields of its sidecar."""
        return acquisition_facts(values)


@dataclass(frozen=True)
class Discovery:
    """The scans by participant and name, remarks for the user, and each dataset's root by link name.

    ``others`` are the scans that would be selected too, but for their modality. ``passed_over`` are all the
    remaining images of the selected participants and sessions. ``idle`` has the participant and session
    of those that hold nothing to check, if there is no source at all.
    """

    sources: list[Source]
    notes: list[str] = field(default_factory=list)
    links: dict[str, Path] = field(default_factory=dict)
    others: list[Source] = field(default_factory=list)
    passed_over: list[PassedOver] = field(default_factory=list)
    idle: list[tuple[str, str | None]] = field(default_factory=list)
