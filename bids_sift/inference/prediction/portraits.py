"""What the checks of relatives and labels take from the stored likenesses of one contrast, read one at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.prediction import head_grid
from bids_sift.inference.prediction.head_features import BRAIN, HEAD, LOOK_LENGTH, Sketches, has_skull, look
from bids_sift.similarity.edges.likeness import Likeness

_SAMPLE = 150  # participants whose whole image stays in memory
_ENOUGH = 30  # participants for a view to have a model of its own, unless they are half of the cohort


@dataclass(frozen=True, eq=False)
class Portrait:
    """The ``vector`` and the ``head`` of a likeness."""

    vector: np.ndarray
    head: np.ndarray | None


LikenessOf = Callable[[int], Portrait | Likeness | None]


@dataclass(frozen=True, eq=False)
class View:
    """(N, D) ``features`` of one view. Its model learns from those ``imaged``, and speaks for those it ``suits``."""

    name: str
    features: np.ndarray
    imaged: np.ndarray
    suits: np.ndarray
    sketches: Sketches


@dataclass(frozen=True, eq=False)
class Portraits:
    """For N participants, the numbers of the ``scans`` that stand for them, and their ``looks`` (NaN for no image).

    ``vectors`` has the edge vectors of every scan (not participant), NaN without one. ``views`` begins with the
    one that predicts best. ``sample`` has some participants' head images.
    """

    scans: list[int]
    looks: np.ndarray
    vectors: np.ndarray | None
    views: list[View]
    sample: dict[int, np.ndarray]


def read_portraits(scans: Sequence[Scan], skipped: set[int], likeness_of: LikenessOf, with_views: bool) -> Portraits:
    """Participants come in the order of their names. ``skipped`` scans show someone else, and stand for nobody."""
    owned: dict[str, list[int]] = {name: [] for name in sorted({scan.participant for scan in scans})}
    for number in sorted(range(len(scans)), key=lambda n: (n in skipped, not scans[n].aligned)):
        owned[scans[number].participant].append(number)
    vectors: dict[int, np.ndarray] = {}

    def best(numbers: list[int]) -> tuple[int, np.ndarray | None]:
        """A participant's scan with the most to learn from, and its head image."""
        heads = {}
        for number in numbers:
            if (likeness := likeness_of(number)) is not None:
                vectors[number] = likeness.vector
                if number not in skipped and head_grid.is_head_image(likeness.head):
                    heads[number] = np.asarray(likeness.head)
        merit = {n: (not scans[n].misnamed, has_skull(head), scans[n].anatomy or 0) for n, head in heads.items()}
        chosen = max(merit, key=merit.__getitem__, default=numbers[0])
        return chosen, heads.get(chosen)

    count, numbers = len(owned), list(owned.values())
    chosen, looks, skull = [own[0] for own in numbers], np.full((count, LOOK_LENGTH), np.nan), np.zeros(count, bool)
    sample: dict[int, np.ndarray] = {}
    sketches: list[Sketches] = []

    def start_sketches() -> None:
        for view in [HEAD] * bool(skull.any()) + [BRAIN] * (not skull[list(sample)].all()):
            sketches.append(Sketches(view, count, list(sample.values())))
            for row, head in sample.items():
                sketches[-1].add(row, head)

    for row in np.random.default_rng(0).permutation(count).tolist():  # so that the first to come are a fair sample
        chosen[row], head = best(numbers[row])
        if head is None:
            continue
        looks[row], skull[row] = look(head), has_skull(head)
        for sketch in sketches:
            sketch.add(row, head)
        if with_views and len(sample) < _SAMPLE:
            sample[row] = head
            if len(sample) == _SAMPLE:
                start_sketches()
    if sample and not sketches:
        start_sketches()

    imaged, views = np.isfinite(looks[:, 0]), []
    for sketch in sketches:
        suits = skull if sketch.view == HEAD else imaged
        if suits.sum() >= min(_ENOUGH, count / 2):
            views.append(View(sketch.view, sketch.features(), imaged, suits, sketch))
    return Portraits(chosen, looks, _stacked(vectors, len(scans)), views, sample)


def _stacked(vectors: dict[int, np.ndarray], count: int) -> np.ndarray | None:
    if len(vectors) < 3:
        return None
    stacked = np.full((count, *next(iter(vectors.values())).shape), np.nan, np.float32)
    for number, vector in vectors.items():
        stacked[number] = vector
    return stacked
