"""What a user of 0.3.0 may have kept. ``make_pins`` lists the folders."""

import tarfile
from pathlib import Path

ARCHIVE = Path(__file__).parent / "0.3.0-holdings.tar.xz"


def unpacked(folder):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(folder, filter="data")
    return folder
