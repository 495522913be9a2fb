"""Transforms as ITK text files, which antsApplyTransforms and nitransforms read."""

from pathlib import Path

import numpy as np

from bids_sift.files import write_text

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_itk(matrix: np.ndarray, path: Path) -> None:
    """Write a moving-to-fixed RAS matrix. ITK stores the reverse, fixed to moving points, in LPS."""
    pull = _RAS_TO_LPS @ np.linalg.inv(matrix) @ _RAS_TO_LPS
    parameters = " ".join(f"{value + 0.0:.10g}" for value in (*pull[:3, :3].ravel(), *pull[:3, 3]))
    write_text(
        path,
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n",
    )
