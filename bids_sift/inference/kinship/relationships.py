"""What family labels say about each pair of people, and where they contradict themselves."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

_PLACEHOLDERS = frozenset(
    {"", "-", "--", ".", "?", "n/a", "#n/a", "na", "nan", "none", "null", "unknown", "missing"}
    | {"singleton", "unrelated", "-1", "-9", "-99", "-999"}
)
_ROLES = ("mother", "father")
# Labelled monozygotic, but the labels do not show with whom. Two such people are SIB.
UNPAIRED_MZ = "MZ?"
# Twins are not always scanned on one day, and ages are often rounded.
_TWIN_AGE_GAP = 1.5
# A parent id in more families than this is a code such as 999, or is numbered within each family.
_MOST_FAMILIES_OF_A_PARENT = 3
_LARGEST_LIKELY_FAMILY = 50


@dataclass(frozen=True)
class Person:
    """One participant's family labels, each None where unknown.

    ``zygosity`` is "MZ" or "DZ" for twins. A parent who takes part is named by their key in the cohort.
    ``twin_set`` and ``age`` only serve to tell apart several sets of twins in one family.
    """

    family: str | None = None
    mother: str | None = None
    father: str | None = None
    zygosity: str | None = None
    twin_set: str | None = None
    age: float | None = None


def known_id(value: str | None) -> str | None:
    """A family or parent id, or None for placeholders such as 0 and n/a, which relate nobody."""
    text = (value or "").strip()
    return None if text.casefold() in _PLACEHOLDERS or not text.strip("0.") else text


def related_pairs(people: Mapping[str, Person]) -> dict[tuple[str, str], str]:
    """MZ, DZ, FS, HS or SIB for each related pair (a < b); pairs that are left out are unrelated.

    Parent and child are SIB (same family, another kind). The two parents of a child are unrelated.
    Only people who share an id are compared, so the cost follows the size of the families.
    """
    people = settle(people)
    couples = {frozenset((person.mother, person.father)) for person in people.values()}
    pairs = {(min(pair), max(pair)): "SIB" for pair in _parents_and_children(people)}
    lineal = set(pairs)
    for members in _sharing_an_id(people).values():
        for a, b in combinations(sorted(members), 2):
            kind = _kind(people[a], people[b])
            if (a, b) not in lineal and not (kind == "SIB" and frozenset((a, b)) in couples):
                pairs[a, b] = kind
    return dict(sorted(pairs.items()))


def family_groups(people: Mapping[str, Person]) -> dict[str, str]:
    """The name of each participant's connected family, for those with any family information."""
    return _connect(_cleaned(people))


def settle(people: Mapping[str, Person]) -> dict[str, Person]:
    """Drop placeholders and pair up the twins, so that any subset of the result is labelled rightly.

    Settle a whole table before keeping those who were scanned: two of four MZ rows look like a pair.
    """
    settled = _cleaned(people)
    for names in _twin_sets(settled):
        problem = _twin_problem(names, settled)
        for name in names:
            person = settled[name]
            unpaired = problem is not None and len(names) > 1 and person.zygosity == "MZ"
            settled[name] = replace(
                person,
                zygosity=UNPAIRED_MZ if unpaired else person.zygosity,
                twin_set=name if problem else names[0],
            )
    return settled


def contradictions(people: Mapping[str, Person]) -> list[str]:
    """One plain sentence for each thing in the family labels that cannot be right or cannot be used."""
    found = [
        f"The {role} id {parent} occurs in many families, so it is not taken to be one person."
        for role, parent in sorted(_overused_parents(people))
    ]
    people = _cleaned(people)
    found += [problem for names in _twin_sets(people) if (problem := _twin_problem(names, people))]
    found += _parent_problems(people)
    found += [
        f"Family {family} has {len(names)} members, who all count as relatives; is it a code for unknown?"
        for (role, family), names in _sharing_an_id(people).items()
        if role == "family" and len(names) > _LARGEST_LIKELY_FAMILY
    ]
    return found


def _split(names: Iterable[str], key: Callable[[str], Hashable]) -> list[list[str]]:
    groups = defaultdict(list)
    for name in sorted(names):
        groups[key(name)].append(name)
    return list(groups.values())


def _overused_parents(people: Mapping[str, Person]) -> set[tuple[str, str]]:
    families = defaultdict(set)
    for person in people.values():
        for role in _ROLES:
            if (parent := known_id(getattr(person, role))) and (family := known_id(person.family)):
                families[role, parent].add(family)
    return {parent for parent, found in families.items() if len(found) > _MOST_FAMILIES_OF_A_PARENT}


def _cleaned(people: Mapping[str, Person]) -> dict[str, Person]:
    overused = _overused_parents(people)
    cleaned = {}
    for name, person in people.items():
        mother, father = known_id(person.mother), known_id(person.father)
        cleaned[name] = replace(
            person,
            family=known_id(person.family),
            mother=None if ("mother", mother) in overused else mother,
            father=None if ("father", father) in overused else father,
            zygosity=(person.zygosity or "").strip().upper() or None,
        )
    return cleaned


def _sharing_an_id(people: Mapping[str, Person]) -> dict[tuple[str, str], list[str]]:
    """The people behind each family, mother and father id. Each role has its own numbering."""
    members = defaultdict(list)
    for name, person in people.items():
        for role in ("family", *_ROLES):
            if value := getattr(person, role):
                members[role, value].append(name)
    return members


def _differ(a: str | None, b: str | None) -> bool:
    return a is not None and b is not None and a != b


def _parents_and_children(people: Mapping[str, Person]) -> Iterator[tuple[str, str]]:
    for name, person in people.items():
        for parent in (person.mother, person.father):
            if parent and parent != name and parent in people:
                yield parent, name


def _connect(people: Mapping[str, Person]) -> dict[str, str]:
    """Connected components by union-find. Each root is its best name: a family id before a parent's."""
    rank = {"family": 0, "mother": 1, "father": 2, "person": 3}
    above: dict[tuple[str, str], tuple[str, str]] = {}

    def root(node: tuple[str, str]) -> tuple[str, str]:
        while above.setdefault(node, node) != node:
            above[node] = above[above[node]]
            node = above[node]
        return node

    links = [(key, ("person", name)) for key, names in _sharing_an_id(people).items() for name in names]
    links += [(("person", a), ("person", b)) for a, b in _parents_and_children(people)]
    for link in links:
        first, second = sorted(map(root, link), key=lambda node: (rank[node[0]], node[1]))
        above[second] = first
    roots = {name: root(("person", name)) for name in people if ("person", name) in above}
    return {name: value if role == "family" else f"{role}-{value}" for name, (role, value) in roots.items()}


def _twin_sets(people: Mapping[str, Person]) -> list[list[str]]:
    """Twins of one zygosity and family, split by parents and then age where there are more than two."""
    groups = _connect(people)
    twins = [name for name, person in people.items() if person.zygosity in ("MZ", "DZ")]
    sets = _split(twins, lambda n: (groups.get(n, (n,)), people[n].zygosity, people[n].twin_set))
    sets = [part for names in sets for part in _by_parents(names, people)]
    return [part for names in sets for part in _by_age(names, people)]


def _by_parents(names: list[str], people: Mapping[str, Person]) -> list[list[str]]:
    return [names] if len(names) <= 2 else _split(names, lambda n: (people[n].mother, people[n].father))


def _by_age(names: list[str], people: Mapping[str, Person]) -> list[list[str]]:
    ages = {name: age for name in names if (age := people[name].age) is not None}
    if len(names) <= 2 or len(ages) < len(names) or people[names[0]].twin_set:
        return [names]
    sets: list[list[str]] = []
    for name in sorted(names, key=ages.__getitem__):
        if not sets or ages[name] - ages[sets[-1][-1]] > _TWIN_AGE_GAP:
            sets.append([])
        sets[-1].append(name)
    return [sorted(part) for part in sets]


def _twin_problem(names: list[str], people: Mapping[str, Person]) -> str | None:
    first, listed = people[names[0]], ", ".join(names)
    if len(names) == 1:
        return f"{listed} is labelled {first.zygosity}, but no {first.zygosity} twin of theirs is listed."
    if any(len({getattr(people[name], role) for name in names} - {None}) > 1 for role in _ROLES):
        return f"{listed} are labelled {first.zygosity} twins but have different parents."
    triplets = len(names) == 3 and all(people[name].age is not None for name in names)
    if len(names) > 2 and not triplets and not first.twin_set:
        return (
            f"{listed} are {first.zygosity} twins of one family, and nothing says who is whose twin; "
            "add a twin_pair column."
        )
    return None


def _parent_problems(people: Mapping[str, Person]) -> Iterator[str]:
    children = [name for name, person in people.items() if person.mother and person.father]
    for names in _split(children, lambda n: (people[n].mother, people[n].father)):
        families = sorted({family for name in names if (family := people[name].family)})
        if len(families) > 1:
            yield f"{', '.join(names)} have the same parents but different families ({', '.join(families)})."
    for name, person in people.items():
        if name in (person.mother, person.father):
            yield f"{name} is listed as their own parent."
    mothers, fathers = ({getattr(person, role) for person in people.values()} for role in _ROLES)
    for name in sorted(mothers & fathers & set(people)):
        yield f"{name} is listed both as a mother and as a father."


def _kind(a: Person, b: Person) -> str:
    """The relationship of two settled people who share a family or a parent."""
    if a.zygosity == b.zygosity == UNPAIRED_MZ:
        return "SIB"
    if a.zygosity == b.zygosity and a.zygosity in ("MZ", "DZ") and a.twin_set == b.twin_set:
        return a.zygosity
    parents = ((a.mother, b.mother), (a.father, b.father))
    shared = sum(mine is not None and mine == theirs for mine, theirs in parents)
    if shared == 2:
        return "FS"
    return "HS" if shared == 1 and any(_differ(*pair) for pair in parents) else "SIB"
