"""The two arrays of a stored likeness that relatives and labels need, which take a third of the time to read."""

from contextlib import suppress

from bids_sift.errors import BadDataError
from bids_sift.inference.prediction.portraits import Portrait
from bids_sift.keypoints.npz import opened_archive, read_array
from bids_sift.similarity.edges.atlas_edges import LENGTH
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.store.likeness_file import FORMAT_VERSION
from bids_sift.store.stored_scans import StoredScan


def read_portrait(stored: StoredScan) -> Portrait | Likeness | None:
    """Any file that is not as expected is left to the full reader, which says what is wrong with it."""
    if stored.likeness_digest:
        with suppress(BadDataError), opened_archive(stored.files.likeness, FORMAT_VERSION, "likeness") as archive:
            return Portrait(read_array(archive, "vector", "f").reshape(2, LENGTH), read_array(archive, "head", "u"))
    return stored.likeness()
