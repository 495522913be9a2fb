"""A model of labels as a versioned ``.npz`` archive: plain arrays, and a description in JSON."""

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.files import require_file
from bids_sift.inference.prediction import head_grid
from bids_sift.inference.prediction.head_features import BRAIN, HEAD, LOOK_LENGTH
from bids_sift.inference.prediction.model import Classifier, Model, Scorer
from bids_sift.inference.prediction.odds import Bar, Curves
from bids_sift.keypoints.npz import opened_archive, read_array, write_arrays

FORMAT_VERSION = 1
_SHAPES = [(2, *(side // step for side in head_grid.SHAPE)) for step in (1, 2)]


def _described(classifier: Classifier) -> dict[str, Any]:
    return {
        "Column": classifier.column,
        "Contrast": classifier.contrast,
        "View": classifier.view,
        "CohortSize": int(classifier.counts.sum()),
        "Groups": dict(zip(classifier.groups, classifier.counts.tolist(), strict=True)),
        "LeftOutAccuracy": classifier.accuracy,
        "Bar": asdict(classifier.bar),
        "Looks": classifier.looks.tolist(),
        "Reach": classifier.reach,
        "LogSize": classifier.log_size,
        "VoxelSize": classifier.voxel_mm,
        "Scorers": [
            {"SizeWeight": scorer.size_weight, "Constant": scorer.constant}
            | {"Curves": {name: np.asarray(value).tolist() for name, value in asdict(scorer.curves).items()}}
            for scorer in classifier.scorers.values()
        ],
    }


def write_model(model: Model, path: Path) -> None:
    """Write the archive, whatever the file's extension."""
    description = {"Atlas": model.atlas, "Classifiers": [*map(_described, model.classifiers)]}
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "description": json.dumps(description)}
    for number, classifier in enumerate(model.classifiers):
        arrays[f"mean{number}"] = classifier.mean
        arrays[f"weights{number}"] = np.stack([scorer.weights for scorer in classifier.scorers.values()])
    write_arrays(arrays, path, deflated=arrays)


def _scorer(described: dict[str, Any], weights: np.ndarray, n_scanners: int) -> Scorer:
    given = described["Curves"]
    middle, spread, half = (np.array(given[name], float).reshape(n_scanners) for name in ("middle", "spread", "half"))
    curves = Curves(middle, float(given["unit"]), spread, half, float(given["freedom"]))
    return Scorer(weights, float(described["SizeWeight"]), float(described["Constant"]), curves)


def _classifier(described: dict[str, Any], archive: zipfile.ZipFile, number: int) -> Classifier:
    mean, weights = (read_array(archive, f"{name}{number}", "f").astype(np.float32) for name in ("mean", "weights"))
    fits = mean.shape == (np.count_nonzero(head_grid.region()),) and weights.shape[1:] in _SHAPES
    if not (fits and np.isfinite(mean).all() and np.isfinite(weights).all() and described["View"] in (HEAD, BRAIN)):
        raise ValueError("its arrays are not those of head images")
    groups, looks = dict(described["Groups"]), np.array(described["Looks"], float).reshape(-1, LOOK_LENGTH)
    scored = zip([1] if len(groups) == 2 else range(len(groups)), described["Scorers"], weights, strict=True)
    smallest, largest = map(float, described["LogSize"])
    return Classifier(
        column=str(described["Column"]),
        contrast=str(described["Contrast"]),
        view=described["View"],
        groups=list(groups),
        counts=np.array(list(groups.values()), int),
        accuracy=float(described["LeftOutAccuracy"]),
        mean=mean,
        scorers={group: _scorer(scorer, own, len(looks)) for group, scorer, own in scored},
        bar=Bar(float(described["Bar"]["probability"]), float(described["Bar"]["score"])),
        looks=looks,
        reach=float(described["Reach"]),
        log_size=(smallest, largest),
        voxel_mm=float(described["VoxelSize"]),
    )


def read_model(path: Path) -> Model:
    """Read the archive, or say why it cannot be used."""
    require_file(path)
    with opened_archive(path, FORMAT_VERSION, "model of --save-model") as archive:
        description = json.loads(read_array(archive, "description", "U").item())
        classifiers = [_classifier(one, archive, number) for number, one in enumerate(description["Classifiers"])]
        return Model(classifiers, str(description["Atlas"]))
