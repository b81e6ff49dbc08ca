"""Table 16 of Sung's thesis: TLP against best subsets, with parametric bootstrap errors."""

import penreg

births = penreg.datasets.load("birthwt")
# The thesis takes z-scores of age and weight, "other" as the baseline race, and ptl as 0/1.
for name in ["age", "lwt"]:
    births[name] = (births[name] - births[name].mean()) / births[name].std()
births["race"] = births["race"].cat.reorder_categories(["other", "white", "black"])
births["ptl"] = (births["ptl"] > 0).astype(int)

model = penreg.PenalizedGLM.from_formula("low ~ . - bwt", births)
fits = {
    "TLP": model.fit(penreg.penalties.TLP(tau=0.01), tune="bic", standardize=False),
    "AIC": model.fit_subset("best", tune="aic", cov_type="nonrobust"),
    "BIC": model.fit_subset("best", tune="bic", cov_type="nonrobust"),
}
print(penreg.compare({name: fit.bootstrap(kind="parametric") for name, fit in fits.items()}))
