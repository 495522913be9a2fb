"""Words that folders and series are named with, and that are taken for nobody's name."""

_KINDS = (
    # Places for files.
    "all archive backup batch collection copy data dataset disc disk download export extra file folder image img in "
    "incoming input misc more new old other out output part raw rest source sourcedata temp tmp upload zip",
    # Their state.
    "bad broken corrupt cut damaged done empty failed good incomplete locked partial sorted unsorted",
    # Studies.
    "baseline case clinic cohort control day exam first follow followup fu group hospital id month no one phantom "
    "pilot post pre project research run second ses session site study sub subj subject test third time "
    "train training two up val validation visit volunteer week year",
    # Scans.
    "anat asl ax axial bold brain cor coronal ct dcm dicom diffusion dti dwi enhanced epi flair fmap fmri func head im "
    "localiser localizer mprage mr mri nifti pet sag sagittal scan scanner scout se series slice st swi tra",
    "canon ge pacs philips siemens toshiba",
)
COMMON_WORDS = frozenset(" ".join(_KINDS).split())
