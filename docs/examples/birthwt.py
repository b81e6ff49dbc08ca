"""The README's example: select the risk factors of a low birth weight."""

import penreg

births = penreg.datasets.load("birthwt")
formula = "low ~ age + lwt + race + smoke + ptl + ht + ui + ftv"
res = penreg.PenalizedGLM.from_formula(formula, births).fit(penalty="tlp")
print("Selected:", *res.selected)
print(res.debias(["lwt", "ptl", "ht", "smoke"]).summary(exp=True))
