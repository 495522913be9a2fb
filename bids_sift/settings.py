"""The settings of both levels. This module imports nothing heavy, so the parser can take its defaults here."""

from dataclasses import dataclass

LEVELS = ("participant", "group")
CHECKS = ("identity", "relatives", "labels")
#: Suffixes of scans that are coarse and distorted, and serve for identity.
ECHO_PLANAR = ("bold", "sbref", "dwi", "epi", "asl", "m0scan")
#: Those of field maps' magnitude images.
MAGNITUDES = ("magnitude", "magnitude1", "magnitude2")
#: Those of all scans that serve for identity alone: they show too little for kinship or labels.
IDENTITY_ONLY = (*ECHO_PLANAR, *MAGNITUDES, "pet", "CT")
SKULL_STRIP = ("auto", "none", "atlas", "deepbet")
ESTIMATORS = ("gradient", "tensor")
DWI_DESCRIPTORS = ("fa", "doh-full", "fa+doh-full", "doh-half", "fa+doh-half")
KERNELS = ("hard", "appearance", "geometry")
FORMULAS = ("tuned", "printed")
SEARCHES = ("auto", "exact", "cells", "nndescent")
METHODS = ("sift-cpd", "sift-cpd-star", "cpd", "icp20", "icp100")
MODELS = ("rigid", "similarity", "affine")


def require_choice(what: str, value: str, choices: tuple[str, ...]) -> None:
    """Raise a ValueError that lists the choices."""
    if value not in choices:
        raise ValueError(f"{what} must be one of {', '.join(choices)}, not {value!r}")


@dataclass(frozen=True)
class ScanSettings:
    """How one scan becomes aligned keypoints. ``atlas`` is the path of an image or of keypoints.

    Without ``whole_series``, the end of a long compressed series is not read, and the series is not confirmed.
    """

    skull_strip: str = "auto"
    orientation: str = "gradient"
    dwi_descriptor: str = "fa+doh-half"
    atlas: str | None = None
    keypoints_only: bool = False
    whole_series: bool = True
    #: Keep the world of the header even where no head fits it, as coordinates that are handed to users must.
    trust_header: bool = False
    #: Refuse an image in which no brain is found, before all of it is described in vain.
    heads_only: bool = False

    def __post_init__(self) -> None:
        require_choice("skull_strip", self.skull_strip, SKULL_STRIP)
        require_choice("orientation", self.orientation, ESTIMATORS)
        require_choice("dwi_descriptor", self.dwi_descriptor, DWI_DESCRIPTORS)


@dataclass(frozen=True)
class SimilaritySettings:
    """How keypoint sets become distances. ``formulas`` chooses between the thesis's and the tuned kernels."""

    neighbors: int = 200
    kernel: str = "geometry"
    formulas: str = "tuned"
    search: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("kernel", self.kernel, KERNELS)
        require_choice("formulas", self.formulas, FORMULAS)
        require_choice("search", self.search, SEARCHES)
        if self.neighbors < 1:
            raise ValueError(f"neighbors must be at least 1, not {self.neighbors}")


@dataclass(frozen=True)
class GroupSettings:
    """The options of the group level.

    Parameters
    ----------
    similarity : SimilaritySettings
    predict, stratify_by : tuple of str
        The label columns to check, and those to allow for among unrelated pairs.
    checks : tuple of {"identity", "relatives", "labels"}
    reviewed : str, optional
        The path of a table of decisions.
    keypoints_only : bool
        Use no stored likeness.
    model, save_model : str, optional
        The path of a model that predicts labels, and where to keep what the labels teach.

    Raises
    ------
    ValueError
        If a check is none of the three.
    """

    similarity: SimilaritySettings = SimilaritySettings()
    predict: tuple[str, ...] = ("sex",)
    stratify_by: tuple[str, ...] = ()
    checks: tuple[str, ...] = CHECKS
    reviewed: str | None = None
    keypoints_only: bool = False
    model: str | None = None
    save_model: str | None = None

    def __post_init__(self) -> None:
        for check in self.checks:
            require_choice("checks", check, CHECKS)

    @property
    def searches_descriptors(self) -> bool:
        """Whether a check needs the soft Jaccard index of the whole cohort."""
        return bool(set(self.checks) - {"identity"})
