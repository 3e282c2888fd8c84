"""Nine real studies, read from a folder outside the repository. They belong to their authors."""

import os
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache
from pathlib import Path

from superlearner_h import read_table
from tmle import Study

FOLDER = Path(os.environ.get("SUPERLEARNER_H_STUDIES", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class RealStudy:
    """A file, the roles of its columns, and any further flags of `htmle`."""

    file: str
    cluster: str
    exposure: str
    outcome: str
    covariates: str
    flags: dict = field(default_factory=dict)

    def arguments(self, file=None):
        """Return the arguments of `htmle`."""
        flags = {
            name: getattr(self, name) for name in ("cluster", "exposure", "outcome", "covariates")
        } | self.flags
        return [str(FOLDER / (file or self.file)), *(f"--{name}={value}" for name, value in flags.items())]

    def study(self):
        """Return the study that `htmle` would analyze."""
        flags = {name.replace("-", "_"): value for name, value in self.flags.items()}
        if "assignment_probability" in flags:
            flags["assignment_probability"] = float(Fraction(flags["assignment_probability"]))
        covariates, ids = self.covariates.split(","), [self.cluster, *filter(None, [flags.get("block")])]
        frame = read_table(
            FOLDER / self.file,
            columns=[*ids, self.exposure, self.outcome, *covariates],
            ids=ids,
            categorical=[*filter(None, flags.pop("categorical", "").split(","))],
        )
        roles = {"cluster": self.cluster, "exposure": self.exposure, "outcome": self.outcome}
        return Study(frame, **roles, covariates=covariates, **flags)

    def prediction_data(self):
        """Return the rows that have an outcome, as X (with the cluster id and the exposure) and y."""
        names = [self.cluster, self.exposure, *self.covariates.split(",")]
        codes = self.flags["categorical"].split(",") if "categorical" in self.flags else []
        frame = read_table(
            FOLDER / self.file, columns=[*names, self.outcome], ids=[self.cluster], categorical=codes
        )
        frame = frame.dropna(subset=self.outcome).reset_index(drop=True)
        frame.attrs = {}
        outcome = frame[self.outcome]
        return frame[names], (outcome == self.flags["event"] if "event" in self.flags else outcome).astype(
            float
        )


_TRIAL = {"assignment-probability": "1/2"}
_ASSETS = [
    "wardrobe",
    "table",
    "chair",
    "khat",
    "chouki",
    "tv",
    "refrig",
    "bike",
    "moto",
    "sewmach",
    "mobile",
]
_HOUSEHOLD = "momage,momedu,momheight,hfiacat,Nlt18,Ncomp,watmin,elec,floor,walls,roof," + ",".join(
    f"asset_{name}" for name in _ASSETS
)
STUDIES = {
    "hsb82": RealStudy("hsb82.csv", "school", "sector", "mAch", "ses,minrty,sx", {"treated": "Catholic"}),
    "tvsfp": RealStudy("tvsfp.csv", "school", "cc", "thksbin", "thkspre,tv", _TRIAL),
    "ppact": RealStudy("ppact.csv", "CLUST", "INTERVENTION", "PEGS", "PEGS_bl,AGE,FEMALE,pain_count", _TRIAL),
    "share": RealStudy(
        "share_trial.csv", "school", "arm", "kscore", "sex,sc", _TRIAL | {"categorical": "sc"}
    ),
    "mkv": RealStudy(
        "mkv_trial.csv",
        "community",
        "arm",
        "know",
        "stratum,ethnicgp,lifepart,agegp",
        _TRIAL | {"categorical": "stratum"},
    ),
    "china": RealStudy(
        "china_insurance.csv",
        "address",
        "default",
        "takeup_survey",
        "age,agpop,ricearea_2010,disaster_prob,male,risk_averse,literacy",
        _TRIAL | {"treated": "Default is to buy", "event": "Purchased insurance"},
    ),
    "kenya": RealStudy(
        "kenya_tracking.csv",
        "schoolid",
        "tracking",
        "totalscore",
        "girl,agetest,etpteacher,bungoma,percentile",
        _TRIAL,
    ),
    "washb": RealStudy(
        "washb_nutrition.csv",
        "clusterid",
        "tr",
        "laz",
        _HOUSEHOLD,
        {"treated": "Nutrition", "block": "block", "assignment-probability": "1/3"},
    ),
    "nickerson": RealStudy(
        "nickerson_households.csv",
        "family",
        "treatment",
        "voted02p",
        "voted00p,voted01,city,age,party",
        _TRIAL | {"treated": "1"},
    ),
}


@cache
def real_rows(name):
    """Return the rows that have an outcome, without the real exposure."""
    study = STUDIES[name]
    X, y = study.prediction_data()
    return X.drop(columns=study.exposure).rename(columns={study.cluster: "id"}).assign(Y=y)
