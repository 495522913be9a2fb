"""Every limit of identity, with what it was set from. docs/method.md explains the measures."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """Figures are those of real scans, unless they are said to be of damaged ones."""

    #: One person's scans have 0.19 or more, and the closest of 4,600 pairs of strangers 0.062.
    same_lead: float = 0.15
    #: Good scans of one contrast have 0.4 or more, which leaves room for twins below.
    same_lead_alike: float = 0.25
    #: Six standard deviations of strangers' leads above their mean.
    possible_lead: float = 0.09
    #: 999 of 1,000 pairs of strangers stay below.
    chance_lead: float = 0.05
    #: Two whole adult brains have more in common. With less, chance goes further.
    full_overlap_ml: float = 800.0
    #: Slabs cut from real scans still match with this much in common.
    min_overlap_ml: float = 400.0
    #: Damaged scans that show this much still match an intact scan of their person.
    min_anatomy: float = 0.5
    #: The same for the product of the two scans' anatomy.
    min_joint_anatomy: float = 0.35
    #: A copy in another format or pose keeps nearly all its places; a rescan shares 0.73 at most.
    identical_fraction: float = 0.85
    #: Rescans agree to a few tenths of a millimetre.
    identical_residual_mm: float = 0.1
    #: Rescans of one contrast share 0.19 or more, and adult strangers 0.06 at most.
    same_fraction: float = 0.17
    #: More than strangers with few places share.
    same_places: int = 18
    #: Midway between strangers and rescans.
    possible_fraction: float = 0.11
    #: What strangers share through the anatomy that all people have.
    chance_fraction: float = 0.04
    #: With fewer, what a rescan shares is within the counting error of chance.
    different_places: int = 80
    #: Rescans with slices of up to 5 mm share more than strangers.
    different_voxel_mm: float = 5.1
    #: Strangers share under 0.02 between contrasts.
    cross_fraction: float = 0.05
    #: More than strangers share between contrasts.
    cross_places: int = 15
    #: Standard errors by which the shared places outnumber those with one scan mirrored.
    cross_lead: float = 3.0
    #: A scan with less of the brain in view may share none of its places with another slab.
    min_coverage: float = 0.7
    #: Scanners differ by up to 3% along an axis; the mildest wrong header reported is 20% off.
    wrong_stretch: float = 1.08
    #: An axis within scanners' tolerance, which a growing child does not have.
    right_stretch: float = 1.04
    #: Two ids' scans are verified from this cosine of their sketches. Strangers have up to 0.15, rescans 0.34 or more.
    candidate_cosine: float = 0.45
    #: Or with this much more than the eighth nearest participant has, which grows with the cohort.
    cosine_stands_out: float = 0.07
    #: The same in -log J, over the twelfth nearest scan. One person's scans are nearer by 1.3 or more.
    distance_stands_out: float = 0.4
    #: Among many scans of one id, two with this cosine are verified even if both are confirmed.
    fellow_cosine: float = 0.8
    #: Scans in a cohort, beyond which sketches alone may confirm an id. Verifying 2,000 takes a minute or two.
    vouching_from: int = 2000
    #: The cosine that does so: twice that of the closest strangers, and seven of their standard deviations.
    vouching_cosine: float = 0.3
    #: From here on, two scans are verified all the same, as they may be copies.
    copy_cosine: float = 0.95
    #: So are two whose brains differ this much in shape (the logarithm of a ratio of axes). Rescans reach 0.058.
    vouching_stretch: float = 0.06


LIMITS = Limits()
