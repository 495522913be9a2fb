"""What inference knows about a scan, and what it has to say about one."""

from dataclasses import dataclass, field

from bids_sift.settings import IDENTITY_ONLY

#: ``Scan.described`` of an image in which no brain was found.
AS_VOLUME = "volume"


@dataclass(frozen=True)
class Recorded:
    """What the scanner, or a table of scans, recorded for one scan. What is not known is empty or None.

    Attributes:
        sex: F or M.
        age: Years, rounded so that they do not give the birth date away.
        born: A check digit of the birth date. Two that differ are of two dates.
        weight: Kilograms.
        size: Metres.
        patient: A code of the patient id, which is unique only with that of its ``issuer``.
        study: A hash of the study's UID, as ``series`` is of the series' and ``device`` of the scanner's serial number.
        day: The date of acquisition, as ``date.toordinal`` counts.
        clock: Its time of day, as in ``10:00:17.25``.
    """

    sex: str = ""
    age: float | None = None
    born: str = ""
    weight: float | None = None
    size: float | None = None
    patient: str = ""
    issuer: str = ""
    study: str = ""
    series: str = ""
    device: str = ""
    day: int | None = None
    clock: str = ""


def place(participant: str, session: str | None) -> str:
    """Name a session as in ``sub-01 ses-2``."""
    return participant if session is None else f"{participant} ses-{session}"


@dataclass(frozen=True)
class Scan:
    """``voxel_mm`` is the longest side of a voxel, and ``size`` the brain's length over the atlas's.

    ``anatomy`` says how much of the person its stored likeness shows, and is None without one.
    A series that ``changes_person`` shows somebody else at its end; ``end`` is ``unread`` or ``unclear`` if
    that is not known. ``channel`` counts from 1 in a file of several images, and is 0 in any other.
    ``plain_name`` stands for a name with odd characters in the ids of cases.
    ``described`` is ``fa`` for keypoints of a tensor fit, and ``misnamed`` says that the image belies its suffix.
    A ``template`` is an average of many people. ``derived`` is the ``ImageType`` of what a scanner made from a series.
    ``found_in`` names the PATH of ``check`` that holds it, and the id of an ``anonymous`` scan was made up for it.
    ``series`` has the number and description of a DICOM series.
    ``stale`` is a derivative that disagreed with it; an ``untried`` one was not held against its raw scan.
    The defaults describe keypoints about which nothing else is known.
    """

    name: str
    participant: str = ""
    session: str | None = None
    contrast: str = "T1w"
    aligned: bool = True
    coverage: float | None = None
    voxel_mm: float | None = None
    size: float | None = None
    digest: str | None = None
    anatomy: float | None = None
    scanner: str | None = None
    described: str = "image"
    misnamed: bool = False
    template: bool = False
    derived: str = ""
    found_in: str = ""
    anonymous: bool = False
    series: str = ""
    stale: str | None = None
    untried: bool = False
    changes_person: bool = False
    end: str = ""
    channel: int = 0
    plain_name: str = ""
    recorded: Recorded = Recorded()
    #: Only where the header was not believed: the digests that its voxels have under a true one.
    copy_digests: tuple[str, ...] = ()

    @property
    def copies_only(self) -> bool:
        """Whether it is judged as a plain volume, which finds its copies and not its rescans."""
        return self.described == AS_VOLUME

    @property
    def headerless(self) -> bool:
        """Whether its header was lost or stale, so that its size and its left and right are unknown."""
        return bool(self.copy_digests)

    @property
    def digests(self) -> set[str]:
        """Every digest that a copy of it may have."""
        return {self.digest, *self.copy_digests} if self.digest else set()

    @property
    def coarse(self) -> bool:
        """Whether its keypoints are too few to rank a cohort by, as those of a plain echo-planar image or a PET are."""
        return self.contrast in IDENTITY_ONLY and self.described == "image"


@dataclass(frozen=True)
class CohortLabels:
    """All that the tables say; it may be nothing.

    ``related`` has the sorted pairs of participants that are kin. ``sexes`` and each column to predict in
    ``targets`` go by participant, and ``strata``, ``ages`` and ``times`` (years) go by the name of the scan.
    ``said_twice`` has, for ``sex`` and ``age`` and by scan, the values in its participant's row and in its session's.
    ``patient_codes`` has what ``Recorded.patient`` would be if the scanner had been given each participant's label.
    """

    related: dict[tuple[str, str], str] = field(default_factory=dict)
    families: dict[str, str] = field(default_factory=dict)
    targets: dict[str, dict[str, str]] = field(default_factory=dict)
    strata: dict[str, dict[str, str]] = field(default_factory=dict)
    ages: dict[str, float] = field(default_factory=dict)
    times: dict[str, float] = field(default_factory=dict)
    sexes: dict[str, str] = field(default_factory=dict)
    said_twice: dict[str, dict[str, tuple[str, str]]] = field(default_factory=dict)
    patient_codes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Finding:
    """A reason to check the records. ``a``, ``b`` and ``odd`` number scans; ``strength`` orders one kind.

    Findings that one ``habit`` of a site would explain share a sentence on it, and a case.
    """

    kind: str
    a: int
    b: int | None
    explanation: str
    strength: float
    odd: int | None = None
    habit: str = ""
