"""Which column of a table holds which label."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cache, lru_cache

from bids_sift.dataset.notes import some
from bids_sift.errors import UsageError
from bids_sift.labels.headers import column_key, without_remark
from bids_sift.labels.sex_codes import is_legend
from bids_sift.labels.tables import Table
from bids_sift.labels.values import is_missing, unit_in

# Best first. Letter case, spaces and punctuation do not count.
SPELLINGS = {
    "participant": (
        *("participant_id", "participant", "participant_label", "subject_id", "subject"),
        *("subj_id", "sub_id", "subj", "sub", "iid", "id"),
        *("src_subject_id", "ptid", "eid", "patient_id"),
    ),
    "session": ("session_id", "session", "ses"),
    "sex": (
        *("sex", "sex_at_birth", "sex_assigned_at_birth", "birth_sex", "biological_sex", "patient_sex", "sex_id"),
        *("subject_sex", "participant_sex", "ptsex", "gender", "ptgender", "patient_gender", "subject_gender"),
        *("geschlecht", "sexe", "sexo", "sesso", "geslacht", "kön", "køn", "kjønn", "płeć", "pohlaví", "sukupuoli"),
        *("cinsiyet", "género", "genero", "gênero", "пол", "性别", "性別", "성별"),
    ),
    "age": (
        *("age_in_yrs", "age", "age_years", "age_in_years", "age_at_scan", "scan_age", "patient_age", "interview_age"),
        *("alter", "âge", "edad", "idade", "età", "leeftijd", "ålder", "alder", "wiek", "возраст", "年龄", "年齢"),
    ),
    "family": ("family_id", "family", "fam_id", "fid"),
    "mother": ("mother_id", "mother", "maternal_id"),
    "father": ("father_id", "father", "paternal_id"),
    "zygosity": ("ZygosityGT", "zygosity", "zyg", "ZygositySR"),
    "twin_set": ("twin_pair", "twin_pair_id", "twin_set"),
    "acq_time": ("acq_time",),
}


@dataclass(frozen=True)
class LabelColumns:
    """The user's own names for the columns of a label table.

    Parameters
    ----------
    participant, sex, age, family, mother, father, zygosity : str, optional
        None detects the usual spellings.
    """

    participant: str | None = None
    sex: str | None = None
    age: str | None = None
    family: str | None = None
    mother: str | None = None
    father: str | None = None
    zygosity: str | None = None


def find_columns(table: Table, role: str, named: LabelColumns) -> list[str]:
    """The columns to read for ``role``. Only zygosity has several: HCP's self-report backs its genotyping."""
    if (name := getattr(named, role, None)) and (chosen := _spelled(table, [name])):
        return [name] if name in chosen else chosen[:1]
    found = _spelled(table, SPELLINGS[role])
    found += [name for name in table.columns if name not in found and _is_described(name, role)]
    found.sort(key=lambda column: all(is_missing(row[column]) for row in table.rows))
    return found if role == "zygosity" else found[:1]


@lru_cache(maxsize=4096)
def _is_described(name: str, role: str) -> bool:
    """Whether a name is a usual one with its codes or unit added. "Age (onset)" and "Sex (partner)" are not."""
    stem, keys = without_remark(name), set(map(column_key, SPELLINGS[role]))
    remark = name[len(stem) :]
    if role == "age" and not remark and unit_in(name):
        stem = re.sub(r"(?:[\W_]+(?i:in)|In)?(?:[\W_]+[^\W\d_]+|(?<=[a-z])[A-Z][a-z]+)\W*$", "", name)
        return column_key(stem) in keys
    if role == "sex" and not remark:
        coded = re.fullmatch(r"(?i)(sex|gender)[\W_]+(m[\W_]?f|f[\W_]?m|.*=.*)", name)
        return is_legend(name) or bool(coded)
    explains = unit_in(remark) if role == "age" else re.search("[/=:,]", remark)
    fits = explains or role in ("participant", "session") or re.search("(?i)birth|biolog|scan|mri", remark)
    return column_key(stem) in keys and bool(fits)


def needed_columns(others: Iterable[str]) -> Callable[[str], bool]:
    """Make the test for the columns to read: those with a usual name for any role, and these ``others``."""
    keys = {column_key(name) for names in (others, *SPELLINGS.values()) for name in names}
    return cache(lambda name: column_key(name) in keys or any(_is_described(name, role) for role in SPELLINGS))


def require_named_columns(tables: Sequence[Table], named: LabelColumns) -> None:
    """Raise unless each column that the user named is in at least one table."""
    for role, name in asdict(named).items():
        if name and not any(_spelled(table, [name]) for table in tables):
            there = "; ".join(f"{table.path} has {some(table.columns, 40)}" for table in tables[:3])
            raise UsageError(f"--{role}-column: no column is called {name!r}; {there or 'there is no table'}")


def _spelled(table: Table, spellings: Iterable[str]) -> list[str]:
    return [name for spelling in spellings for name in table.columns if column_key(name) == column_key(spelling)]
