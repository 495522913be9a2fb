"""``store.raw_files`` of 0.2.0, on top of today's ``repair``."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from bids_sift.repair.companions import companions
from bids_sift.repair.draft import Mention
from bids_sift.repair.names import name_of, renamed, run_of
from bids_sift.repair.planning import Request, make_plan
from bids_sift.repair.scan_times import ScanTimes
from bids_sift.repair.tree import RefusedError, Tree

__all__ = ["Mention", "RawFiles", "name_of", "renamed", "run_of"]


class RawFiles(ScanTimes):
    """Paths are relative to the dataset."""

    def __init__(self, root: Path | None) -> None:
        super().__init__(Tree(root, strict=False))
        self.root = root

    def of(self, participant: str) -> list[str]:
        """The files of a participant."""
        files = (file for item in self.tree.items(participant) for file in self.tree.files_of(item))
        return sorted(file for file in files if "/." not in file)

    def companions(self, image: str, staying: Collection[str]) -> list[str]:
        """An image, its sidecars and the other files of its run, but for ``staying`` images and their sidecars."""
        return companions(self.tree, image, staying)

    def mentions(self, renames: Mapping[str, str]) -> Iterator[Mention]:
        """The entries that the renames would leave wrong. Files are given by their old names."""
        try:
            return iter(make_plan(self.tree, [Request(renames=dict(renames))], everywhere=False).draft.mentions)
        except RefusedError:
            return iter(())
