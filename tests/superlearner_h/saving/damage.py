"""Change one thing at a time in saved models. Each must then be refused by `load`, or predict."""

import io
import json
import re
import sys
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVR

from libraries import (
    GAM,
    GLM,
    SVM,
    BoostedGLM,
    BoostedMultinomial,
    CumulativeLogit,
    KernelRidge,
    Lasso,
    RandomForest,
    SplineGLM,
    XGBoost,
)
from libraries._classifiers import ExtraTrees
from superlearner_h import Pooled, SuperLearner, SuperLearnerClassifier, load, save
from tests.helpers import simulate

OURS = [GLM(interactions=True), GAM(5), SplineGLM(), Lasso(), SVM(), RandomForest(2), XGBoost(3)]
OURS += [BoostedGLM(3), KernelRidge(10)]
CLASSIFIERS = [BoostedMultinomial(3), ExtraTrees(2), CumulativeLogit()]
FOREIGN = [SVR(), KNeighborsRegressor(algorithm="brute")]
WILD = [-7, 0, 3, 250, 2_000_000_000]


def damaged(name, content, random):
    if name.endswith(".json"):
        spots = list(re.finditer(rb"(?<=[ \[])\d+(?=[,\]}])", content))
        spot = spots[random.integers(len(spots))]
        return content[: spot.start()] + b"%d" % random.choice(WILD) + content[spot.end() :]
    if name.endswith(".skops"):
        return with_one_member_damaged(content, random)
    array, stream = np.load(io.BytesIO(content)), io.BytesIO()
    if array.ndim and random.random() < 0.25:
        array = array[: len(array) // 2]
    elif array.size:
        spots = random.integers(array.size, size=1 + array.size // 1000)
        array.flat[spots] = random.choice(WILD, len(spots)).astype(array.dtype)
    np.save(stream, array)
    return stream.getvalue()


def with_one_member_damaged(content, random):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        sizes = np.log([member.file_size / 100 for member in old.infolist()])
        chosen = random.choice(old.namelist(), p=sizes / sizes.sum())
        for name in old.namelist():
            new.writestr(name, damaged(name, old.read(name), random) if name == chosen else old.read(name))
    return stream.getvalue()


def main(rounds=60):
    warnings.simplefilter("ignore")
    data, path, counts = simulate(12), Path(sys.argv[1], "model.slh"), Counter()
    X, random = data[["id", "W", "Z", "kind"]], np.random.default_rng(0)
    kinds = [(SuperLearner, data.score, each) for each in OURS + FOREIGN]
    kinds += [(SuperLearnerClassifier, np.digitize(data.score, [9, 12]), each) for each in CLASSIFIERS]
    for kind, y, learner in kinds:
        save(kind([Pooled(learner, context=True)], cluster="id", cv=2).fit(X, y), path)
        whole = path.read_bytes()
        for _ in range(rounds):
            path.write_bytes(with_one_member_damaged(whole, random))
            try:
                model = load(path)
            except ValueError:
                counts["refused"] += 1
                continue
            try:
                assert len(model.predict(X)) == len(X)
                counts["predicted"] += 1
            except ValueError:
                counts["refused"] += 1
    print(json.dumps(counts))
