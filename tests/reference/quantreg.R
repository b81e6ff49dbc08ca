# Median regression with Powell's kernel errors. Weights are rescaled to mean 1, as penreg does.
source("common.R")
library(quantreg)
describe <- function(fit) list(params = coef(fit), sandwich = coef(summary(fit, se = "ker"))[, 2])
store(list(
  plain = describe(rq(on_columns("heavy"), data = tall)),
  weighted = describe(rq(on_columns("heavy"), data = tall, weights = w / mean(w))),
  prostate = describe(rq(lpsa ~ ., data = read.csv("../../datasets/prostate.csv")))
), "quantreg")
