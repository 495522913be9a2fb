"""Every limit of identity, with what it was set from. docs/method.md explains the measures."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Limits:
    """Figures are those of real scans. Damaged scans are real ones with a simulated fault."""

    # The edges' lead.
    #: One person's MRI scans have 0.19 or more, and the closest of 4,600 pairs of strangers 0.062.
    same_lead: float = 0.15
    #: With ``full_anatomy``: half of what rescans of one contrast reach (0.58 at the median), to leave room for twins.
    same_lead_alike: float = 0.25
    #: The demo's twins lead by a quarter of what each does with their own other contrast.
    twin_gap: float = 2.5
    #: Rescans of one contrast have a polarity of 0.99, the demo's twins 0.86, and weak matches across two 0.7 at most.
    one_contrast_polarity: float = 0.72
    #: Six standard deviations of strangers' leads above their mean.
    possible_lead: float = 0.09
    #: 999 of 1,000 pairs of strangers stay below.
    chance_lead: float = 0.05
    #: From this lead to the next, a poor scan is compared again by its folds. Strangers with like tumours reach 0.12.
    least_doubtful_lead: float = 0.075
    most_doubtful_lead: float = 0.2
    #: Two good scans of different contrasts reach 0.5 to 0.56, so this lead stands for an anatomy of 1.
    full_lead: float = 0.5
    #: The share of strangers beyond ``possible_lead``, by an exponential tail fitted to the top 5% of 3,828 pairs.
    tail_share: float = 2e-6
    #: The further lead over which that tail falls by the factor e.
    tail_lead: float = 0.00644

    # How much the scans show.
    #: Whole brains have 800 to 1,400 ml in common. With less, chance goes further: to 0.069 in 173 ml.
    full_overlap_ml: float = 800.0
    #: Half of that. Slabs cut from real scans still match with so much in common.
    min_overlap_ml: float = 400.0
    #: Intact T1w and T2w scans of healthy people have this much or more.
    full_anatomy: float = 0.85
    #: The highest anatomy at which a damaged scan fell to chance against its own person is 0.40.
    min_anatomy: float = 0.5
    #: Of the two scans' anatomy multiplied. The highest product at which one person fell to chance is 0.29.
    min_joint_anatomy: float = 0.35
    #: Perfusion scans have voxels of 3 mm or more. Two unnamed scans with equal voxels beyond this may both be such.
    anatomical_voxel_mm: float = 2.5
    #: People reach 0.7, and 0.9 when blurred by 4 mm. Seven templates have 1.2 or more, smoothed or not.
    template_typicality: float = 1.1
    #: Warped scans reach that too, but keep an individuality of 0.56 or more, where MNI's templates have 0.42 at most.
    template_individuality: float = 0.52
    #: An average of a few people can keep as much. Warped scans have a typicality of up to 1.3, or 1.6 when smoothed.
    average_typicality: float = 1.8
    #: Two versions of one template lead by up to 0.3, since an average is nearly symmetric.
    beyond_template_lead: float = 0.4

    # The keypoints.
    #: A copy in another format or pose keeps nearly all its places, and a rescan 0.77 at most.
    identical_fraction: float = 0.85
    #: Rescans agree to 0.23 mm at best. Either limit alone would leave little margin for a very good rescan.
    identical_residual_mm: float = 0.1
    #: Most rescans of one contrast share 0.2 or more. Adult strangers share 0.06 at most, and shrunk ones 0.097.
    same_fraction: float = 0.17
    #: Midway between adult strangers and rescans.
    possible_fraction: float = 0.11
    #: Between contrasts, strangers share 0.033 at most.
    cross_fraction: float = 0.05
    #: Two scans of one contrast share this much with their signs equal, even those of strangers.
    one_contrast_fraction: float = 0.01
    #: Standard errors by which the shared places outnumber the mirrored ones. Strangers reach 2, and 3.3 by tensors.
    beyond_mirror: float = 3.0

    # Two people by keypoints alone.
    #: What strangers on one protocol share through the anatomy that all people have: 0.02 to 0.06.
    chance_fraction: float = 0.04
    #: With fewer, what a rescan shares is within the counting error of chance.
    different_places: int = 80
    #: Rescans with slices of up to 5 mm share more than strangers.
    different_voxel_mm: float = 5.1
    #: Two slabs with less of the brain in view may have few places in common.
    min_coverage: float = 0.7

    # Wrong voxel sizes.
    #: Scanners differ by up to 3% along an axis, and the wrong header that users report by 20%.
    wrong_stretch: float = 1.08
    #: Some axis must be within scanners' tolerance, since a child grows along all.
    right_stretch: float = 1.04
    #: Two ids' scans are compared from this cosine of their sketches. Strangers have up to 0.15, rescans 0.34 or more.
    candidate_cosine: float = 0.45
    #: Or with this much more than the eighth nearest participant has, which grows with the cohort.
    cosine_stands_out: float = 0.07
    #: The same in -log J, over the twelfth nearest scan. One person's scans are nearer by 1.3 or more.
    distance_stands_out: float = 0.4
    #: Among many scans of one id, two with this cosine are compared even if both are confirmed.
    fellow_cosine: float = 0.8
    #: Scans in a cohort, beyond which sketches alone may confirm an id. Comparing 2,000 takes a minute or two.
    vouching_from: int = 2000
    #: The cosine that does so: twice that of the closest strangers, and seven of their standard deviations.
    vouching_cosine: float = 0.3
    #: From here on, two scans are compared all the same, as they may be copies.
    copy_cosine: float = 0.95
    #: So are two whose brains differ this much in shape (the logarithm of a ratio of axes). Rescans reach 0.058.
    vouching_stretch: float = 0.06

    def for_cohort(self, scans: int) -> "Limits":
        """The limits between two ids, raised until half a pair of strangers is expected beyond them in all."""
        expected = self.tail_share * scans * (scans - 1) / 2
        if expected <= 0.5:
            return self
        lead = self.possible_lead + self.tail_lead * math.log(expected / 0.5)
        return replace(self, possible_lead=lead, same_lead=max(self.same_lead, lead))


LIMITS = Limits()
