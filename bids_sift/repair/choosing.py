"""Which files move where, to close cases in the chosen ways. No two end in one place, and none on a file that stays."""

import itertools
from collections.abc import Iterator, Sequence

from bids_sift.dataset.notes import some
from bids_sift.dataset.scan_names import IMAGE_EXTENSIONS, MODALITIES
from bids_sift.inference.graphs import grouped
from bids_sift.repair.companions import companions
from bids_sift.repair.moves import labels_after
from bids_sift.repair.names import (
    ASIDE,
    IMAGING,
    SET_ASIDE,
    allowed_entities,
    datatype_of,
    home_of,
    is_listing,
    name_of,
    participant_of,
    renamed,
    run_of,
    session_of,
)
from bids_sift.repair.offers import Offer, Transfer, Way
from bids_sift.repair.planning import Request
from bids_sift.repair.tree import Tree

Choice = tuple[Offer, Way]
_Step = tuple[Request, list[str], Transfer]


def _key(path: str) -> str:
    return path.removesuffix(".gz")


def _free_names(run: list[str], owner: str, session: str | None, taken: set[str], request: Request) -> dict[str, str]:
    """The new paths of the files of one run, with another run number if a name is taken."""
    names = {path: name_of(path) for path in run}
    numbered = [
        path
        for path, name in names.items()
        if "sub" in name.entities and datatype_of(path) and "run" in allowed_entities(name.suffix, datatype_of(path))
    ]
    for number in itertools.chain([None], itertools.count(1 if "run" in names[run[0]].entities else 2)):
        new = {path: renamed(path, owner, session, number if path in numbered else None) for path in run}
        if not any(_key(new[path]) in taken for path in numbered):
            break
    if number is not None:
        request.cautions.append(f"A name in {owner} is taken, so run-{number} is proposed in its place.")
    return {path: end for path, end in new.items() if end not in taken or not (is_listing(path) or "/." in path)}


class _Chooser:
    """First every file that leaves is known, and then each is given a place that is free."""

    def __init__(self, tree: Tree, choices: Sequence[Choice]) -> None:
        self.tree = tree
        self.checked = {name: set(images) for offer, _ in choices for name, images in offer.checked.items()}
        self.spoken_for = {image for _, way in choices for t in way.transfers for image in t.images}
        self.owners = {transfer.owner for _, way in choices for transfer in way.transfers}
        self.leaving: set[str] = set()
        self.arriving: dict[str, set[str]] = {}

    def _take(self, items: Sequence[str]) -> list[str]:
        free = [item for item in dict.fromkeys(items) if item not in self.leaving]
        self.leaving.update(free)
        return free

    def _with_companions(self, images: Sequence[str]) -> list[str]:
        """Another scan of the run stays if it was checked, since it was then not found to go."""
        staying = {path for name in set(map(participant_of, images)) for path in self.checked[name]} - {*images}
        return [item for image in images for item in companions(self.tree, image, staying)]

    def set_aside(self, way: Way, request: Request) -> None:
        items = self._take(self._with_companions(way.aside))
        folders = (f"{ASIDE}/{SET_ASIDE}{f'_{n}' if n > 1 else ''}" for n in itertools.count(1))
        folder = next(f for f in folders if not any(self.tree.occupied(f"{f}/{item}") for item in items))
        request.renames |= {item: f"{folder}/{item}" for item in items}

    def _of_visit(self, transfer: Transfer, way: Way, request: Request) -> list[str]:
        """A whole visit takes all its MRI along, and in a merge all else. A single scan takes the files of its run."""
        own, home = transfer.images, home_of(transfer.images[0])
        if not transfer.whole:
            return self._take(self._with_companions(own))
        checked, there = self.checked[participant_of(home)], [p for p in self.tree.below(home) if home_of(p) == home]
        staying = [p for p in there if p not in own and (p in way.unsure or (p in checked and p in self.spoken_for))]
        held = set(self._with_companions(staying)) - set(self._with_companions(own))
        others = [p for p in there if datatype_of(p) not in (*IMAGING, "") and not transfer.merges]
        others = sorted({*others} - {*self._with_companions(own)})
        if others:
            kinds = some(dict.fromkeys(f"{home}/{datatype_of(path)}" for path in others))
            request.cautions.append(
                f"These may be anyone's, and stay: {kinds}. If they belong with the MRI, use --moves."
            )
        shared = bool(others or held) or (session_of(own[0]) is None and not transfer.merges)
        items = self._take([p for p in there if p not in {*held, *others} and (datatype_of(p) or not shared)])
        if blind := [path for path in items if path.endswith(IMAGE_EXTENSIONS) and path not in own]:
            names = some(name_of(path).stem for path in blind)
            request.cautions.append(f"These images go along, though nothing shows whose they are: {names}.")
        return items

    def steps(self, way: Way, request: Request) -> Iterator[_Step]:
        for transfer in way.transfers:
            request.people.update(() if transfer.merges else map(participant_of, transfer.images))
            yield request, self._of_visit(transfer, way, request), transfer

    def rest_of_merges(self, way: Way, request: Request) -> Iterator[_Step]:
        """All else under a second id goes too, unless scans stay there that may be somebody else's."""
        for name, own in grouped((t for t in way.transfers if t.merges), lambda t: participant_of(t.images[0])).items():
            if self.checked[name] - self.leaving - {*way.unsure} or name in self.owners:
                request.cautions.append(f"The id {name} remains, as it has other scans that may be somebody else's.")
                continue
            for items in grouped(self._take(self.tree.items(name)), session_of).values():
                if any(datatype_of(item) for item in items):
                    kinds = some(dict.fromkeys(f"{home_of(p)}/{datatype_of(p)}" for p in items if datatype_of(p)))
                    request.cautions.append(
                        f"These go along with the id, though nothing shows whose they are: {kinds}."
                    )
                yield request, items, Transfer(items, own[0].owner, session_of(items[0]), True, True)

    def place(self, steps: Sequence[_Step]) -> None:
        labels: dict[tuple[str, str], str | None] = {}  # what leaves one session for one owner stays together
        for request, items, transfer in (step for step in steps if step[1]):
            owner, way = transfer.owner, (home_of(items[0]), transfer.owner)
            before = self.tree.items(owner)
            arriving = self.arriving.setdefault(owner, set())
            taken = {_key(path) for path in before if path not in self.leaving} | set(map(_key, arriving))
            if way not in labels:
                labels[way] = None
                if any(session_of(path) for path in before) and any(session_of(p) or datatype_of(p) for p in items):
                    # A visit may join other recordings under its label, but not another visit's MRI.
                    held = (p for p in taken if transfer.merges or datatype_of(p) in IMAGING)
                    used = set(map(session_of, held)) if transfer.whole else set()
                    labels[way] = label = next(label for label in labels_after(transfer.label) if label not in used)
                    if label != transfer.label:
                        request.cautions.append(
                            f"The label ses-{label} is merely a free one in {owner}; choose the right one."
                        )
            for run in grouped(items, run_of).values():
                new = _free_names(run, owner, labels[way], taken, request)
                request.renames.update(new)
                taken.update(map(_key, new.values()))
                arriving.update(new.values())


def requests_for(tree: Tree, choices: Sequence[Choice]) -> list[Request]:
    """The renames for each choice. They hold only if all are made at once."""
    chooser = _Chooser(tree, choices)
    work = [(way, Request(offer.case, way.text)) for offer, way in choices]
    for way, request in work:
        chooser.set_aside(way, request)
    steps = [step for way, request in work for step in chooser.steps(way, request)]
    steps += [step for way, request in work for step in chooser.rest_of_merges(way, request)]
    chooser.place(steps)
    for _, request in work:
        request.cautions[:] = dict.fromkeys(request.cautions)
    return [request for _, request in work]


def why_unsafe(offer: Offer, request: Request) -> str:
    """Say which scans a request would move that could have been checked and were not, if there are any."""
    known = {*offer.unjudged, *(image for images in offer.checked.values() for image in images)}
    images = (path for path in request.renames if path.endswith(IMAGE_EXTENSIONS) and path not in known)
    scans = (name for name in map(name_of, images) if name.entities.get("part", "mag") == "mag")
    names = [name.stem for name in scans if name.suffix in MODALITIES]
    return not_checked("move", names) if names else ""


def not_checked(verb: str, names: Sequence[str]) -> str:
    """Word why a repair may not move or merge these scans."""
    return (
        f"it would {verb} scans that were not checked, and may be somebody else's: {some(names)}. "
        "Run both levels with --modalities all, and leave none of them out"
    )
