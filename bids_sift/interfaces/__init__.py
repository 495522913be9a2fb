"""Nipype interfaces: the seven that are named here, to chain in pipelines of one's own, and those of the two levels.

The seven take and give files, write in their node's folder, are cached by Nipype, and raise a ``BidsSiftError`` on bad
input. Each loads on first use, and ``help()`` on it lists its inputs and outputs.
"""

import os
from importlib import import_module
from typing import Any

# Nipype asks a server for its latest version unless these are set before it is used.
os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"

_OF_A_SCAN = ("SkullStrip", "ExtractKeypoints", "AlignKeypoints")
__all__ = [
    "AlignKeypoints",
    "BuildIndex",
    "ExtractKeypoints",
    "PredictFamily",
    "PredictLabel",
    "SkullStrip",
    "SoftJaccard",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'keypoints' if name in _OF_A_SCAN else 'cohort'}"), name)


def __dir__() -> list[str]:
    return __all__
