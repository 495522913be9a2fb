"""What a sidecar says of a preprocessed image that was held against its raw scan, under ``StandIn``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_sift.dataset.sources import Source
from bids_sift.files import file_digest
from bids_sift.store.derivatives import ScanFiles, split_uri

#: The image stood in, and agrees with the raw scan or could not be tried; or it gave way, as another picture or person.
AGREES, UNTRIED, UNLIKE, STALE = "agrees", "untried", "unlike", "stale"


def raw_in_place(source: Source) -> Source:
    """Return the raw scan that a preprocessed image stands for, with the same output files and no mask."""
    assert source.raw is not None
    files = ScanFiles.of(Path(), source.name, source.participant, source.session, source.datatype, source.suffix)
    name, raw = f"{files.entities}_{source.suffix}", source.raw
    return replace(source, path=raw.path, name=name, dataset=raw.dataset, relative=raw.relative, mask=None, raw=None)


def pair_digests(source: Source) -> list[str] | None:
    """Hash a preprocessed image and its raw scan, if the content of both is there."""
    if source.raw is None or not (source.path.exists() and source.raw.path.exists()):
        return None
    return [file_digest(source.path), file_digest(source.raw.path)]


def trial_fields(source: Source, outcome: str, made_from: list[str] | None) -> dict[str, Any]:
    """Return what the sidecar says of a trial. ``made_from`` are the ``pair_digests`` from before it."""
    return {"StandIn": {"Source": f"bids:{source.dataset}:{source.relative}", "Outcome": outcome, "Digests": made_from}}


def processed_source(stored: dict[str, Any], source: Source) -> Source:
    """Return the raw scan if its preprocessed image was rejected, and that image otherwise."""
    gave_way = source.raw is not None and stored.get("StandIn", {}).get("Outcome") in (UNLIKE, STALE)
    return raw_in_place(source) if gave_way else source


def stale_image(stored: dict[str, Any]) -> str | None:
    """The derivative that was found not to show a scan's brain, as ``pipeline/sub-01/...``."""
    trial = stored.get("StandIn", {})
    return "/".join(split_uri(trial["Source"])) if trial.get("Outcome") == STALE else None


def is_untried(stored: dict[str, Any]) -> bool:
    """Whether an image stands for a raw scan that it is not known to agree with, as all did before release 0.3.0."""
    return "RawSource" in stored and stored.get("StandIn", {}).get("Outcome") != AGREES
