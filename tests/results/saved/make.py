"""Write one set of saved fits, and the numbers that they must give in every later release.

Run it once for each new format number. It refuses to replace a set: the files that
are here stand for those on users' disks, and must never be made again.
"""

import json
import pickle
from pathlib import Path

import numpy as np
from scipy import sparse

import penreg
from penreg.storage.states import FORMAT


def fits():
    births = penreg.datasets.load("birthwt").iloc[::2].rename(lambda row: f"mother {row}")
    pbc = penreg.datasets.load("pbc").iloc[230:330]
    formula = "low ~ bs(age, df=3) + center(lwt) * smoke + C(race, Sum) + cr(lwt, df=3):ui"
    glm = penreg.PenalizedGLM.from_formula(formula, births)
    cox = penreg.PenalizedCoxPH.from_formula(
        "Surv(time, status == 2) ~ age + np.log(bili) + copper + trig + strata(sex)", pbc
    )
    rlm = penreg.PenalizedRLM.from_formula("bwt ~ lwt + ui + ht + ftv", births, weights="age")
    folds = penreg.tuning.CV(np.arange(len(births)) % 3)
    return {
        "glm": (glm.fit(penreg.penalties.ElasticNet(0.1), lam=0.02), births),
        "cox": (cox.fit("alasso", tune="gcv"), pbc),
        "rlm": (rlm.fit("lasso", [100, 30, 10], folds), births),
        "subset": (rlm.fit_subset(tune="aic"), births),
    }


def numbers(res, data):
    rows = data.head(4)
    found = {
        "new": rows.to_dict("list"),
        "selected": res.selected,
        "params": res.params.tolist(),
        "bse": res.bse.tolist(),
        "statistics": [res.lam, res.llf, res.bic, res.nobs],
        "predicted": res.predict(rows).tolist(),
        "index": res.resid.index[:4].tolist(),
        "resid": res.resid.head(4).tolist(),
        "refit": res.refit().params.tolist(),
    }
    if hasattr(res, "predict_survival"):
        found["survival"] = res.predict_survival(rows, [500, 1500]).to_numpy().tolist()
    return found


def sparse_fit():
    rng = np.random.default_rng(0)
    x = sparse.csc_array(rng.poisson(0.2, (80, 30)))
    return penreg.PenalizedGLM(x[:, :3] @ [3, -2, 2] + rng.normal(size=80), x).fit()


def other_responses():
    housing, infert, mgus = map(penreg.datasets.load, ("housing", "infert", "mgus2"))
    classes = ("Sat ~ Infl + Cont", housing)
    models = {
        "multinomial": penreg.PenalizedMNLogit.from_formula(*classes, freq_weights="Freq"),
        "ordinal": penreg.PenalizedOrderedModel.from_formula(*classes, freq_weights="Freq"),
        "matched": penreg.PenalizedConditionalLogit.from_formula(
            "case ~ poly(spontaneous, 2) + induced + strata(stratum)", infert
        ),
        "fine_gray": penreg.PenalizedFineGray.from_formula(
            "Surv(time, status) ~ ns(age, 2) + mspike", mgus[::6], cause=1
        ),
    }
    return {name: model.fit("lasso", 0.003) for name, model in models.items()}


if __name__ == "__main__":
    made, folder = fits(), Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir()
    expected = {name: numbers(*pair) for name, pair in made.items()}
    cox, rlm = made["cox"][0], made["rlm"][0]
    boot = rlm.bootstrap(5)
    others = {
        "results": rlm,
        "model": rlm.model,
        "path": rlm.path,
        "bootstrap": boot,
        "comparison": penreg.compare({"fit": rlm, "bootstrap": boot}),
    }
    (folder / "all.pickle").write_bytes(pickle.dumps(others, protocol=4))
    for name, (res, _) in made.items():
        res.save(folder / f"{name}.penreg")
    cox.save(folder / "cox_without_data.penreg", remove_data=True)
    expected["cox"] |= {"path_bic": cox.path.table.bic[:5].tolist(), "level": cox.implied_level}
    expected["rlm"] |= {"path_cv": rlm.path.table.cv.tolist(), "boot_bse": boot.bse.tolist()}
    (counts := sparse_fit()).save(folder / "sparse.penreg")
    expected["sparse"] = {"params": counts.params.tolist(), "resid": counts.resid.tolist()}
    for name, res in other_responses().items():
        res.save(folder / f"{name}.penreg")
        found = (res.params, res.bse, res.predict()[:3])
        expected[name] = [np.asarray(values).tolist() for values in found]
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
