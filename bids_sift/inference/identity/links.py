"""Groups of scans that verdicts join."""

from collections.abc import Collection, Mapping

import numpy as np

from bids_sift.inference.graphs import Pair, components
from bids_sift.inference.identity.verdicts import IDENTICAL, MIRRORED, SAME

ONE_PERSON = (SAME, IDENTICAL, MIRRORED)


def linked_by(count: int, verdicts: Mapping[Pair, str], wanted: Collection[str]) -> np.ndarray:
    """Number the scans, equally where a chain of the ``wanted`` verdicts joins them."""
    return components(count, (pair for pair, verdict in verdicts.items() if verdict in wanted))


def people_of(count: int, verdicts: Mapping[Pair, str]) -> np.ndarray:
    """Number the scans by the person that they show. A flipped scan shows the person of its original."""
    return linked_by(count, verdicts, ONE_PERSON)
