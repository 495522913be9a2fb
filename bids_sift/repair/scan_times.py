"""When the raw dataset says that a scan was acquired, which helps a reader to decide whose it is."""

import functools
import logging
import posixpath

from bids_sift.labels.scans_tables import read_scans_table
from bids_sift.repair.names import folder_of, is_listing, participant_of
from bids_sift.repair.tree import Tree

log = logging.getLogger(__name__)


class ScanTimes:
    """A participant's tables are read once, and only if they are asked for."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self._of = functools.cache(self._read)

    def _read(self, participant: str) -> dict[str, str | None]:
        times = {}
        for path in self.tree.items(participant):
            if self.tree.root and path.endswith("_scans.tsv") and is_listing(path):
                table = read_scans_table(self.tree.root / path)
                for note in table.notes:
                    log.warning("%s", note)
                for entry, time in table.times.items():
                    times[posixpath.normpath(posixpath.join(folder_of(path), entry.replace("\\", "/")))] = time
        return times

    def acq_time(self, image: str) -> str | None:
        """What a ``*_scans.tsv`` says of an image."""
        return self._of(participant_of(image)).get(image)
