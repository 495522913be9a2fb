"""The distances of all pairs as a square table, with the scans' names as its header and its first column."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_sift.errors import BadDataError
from bids_sift.labels.table_text import read_text
from bids_sift.store.tsv import write_tsv


def write_distances(path: Path, names: Sequence[str], distances: np.ndarray) -> None:
    """Write the table and its sidecar."""
    columns = {"scan of the row" if "scan" in names else "scan": "The scan of the row"}
    columns |= dict.fromkeys(names, "-log of the soft Jaccard index with this scan")
    rows = (dict(zip(columns, [name, *row.tolist()], strict=True)) for name, row in zip(names, distances, strict=True))
    write_tsv(path, rows, columns)


def read_distances(path: Path) -> tuple[list[str], np.ndarray]:
    """Read the names and the (S, S) float32 distances, one row at a time."""
    text = read_text(path)[0].strip("\n")
    delimiter = next((mark for mark in "\t;," if mark in text.partition("\n")[0]), "\t")
    lines = io.StringIO(re.sub(rf"(?m){delimiter}+$", "", text))
    rows = (row for row in csv.reader(lines, delimiter=delimiter) if any(map(str.strip, row)))
    names = [name.strip() for name in next(rows, [])[1:]]
    distances = np.full((len(names), len(names)), np.nan, np.float32)
    number = {name: row for row, name in enumerate(names)}
    try:
        if len(names) < 2:
            raise ValueError("its first line does not name two scans")
        for name, *cells in rows:
            if name.strip() not in number or len(cells) != len(names):
                raise ValueError(f"the row {name!r} is not in the header, or does not have {len(names)} values")
            distances[number[name.strip()]] = [cell.replace(",", ".") for cell in cells]
        if not np.allclose(distances, distances.T, rtol=1e-4):
            raise ValueError("it is not symmetric, or lacks values")
    except (ValueError, csv.Error) as error:
        raise BadDataError(f"{path}: is no square table of distances: {error}") from None
    return names, distances
