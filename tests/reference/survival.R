# Unpenalized Cox models. Weights are rescaled to mean 1, as penreg does.
source("common.R")
library(survival)
tall$w <- tall$w / mean(tall$w)
control <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
times <- c(0.5, 2, 5.5, 12, 20)
shown <- seq(1, 150, by = 10)  # residuals are stored for these rows
describe <- function(formula, data, ties, prior) {
  data$prior <- prior
  environment(formula) <- environment()
  fit <- coxph(formula, data, weights = prior, ties = ties, control = control, robust = FALSE, model = TRUE)
  influence <- residuals(fit, "dfbeta", weighted = TRUE)
  robust <- coxph(formula, data, weights = prior, ties = ties, control = control, cluster = id)
  curve <- function(row) summary(survfit(fit, data[row, ], se.fit = FALSE), times, extend = TRUE)$surv
  list(
    params = coef(fit), llf = fit$loglik[2], nonrobust = errors(vcov(fit)),
    sandwich = errors(crossprod(influence)), cluster = errors(vcov(robust)),
    concordance = fit$concordance[["concordance"]], times = times, survival = sapply(1:4, curve),
    martingale = residuals(fit)[shown], deviance = residuals(fit, "deviance")[shown],
    # R orders these by stratum and time, and penreg by row: sorting makes them comparable.
    schoenfeld = sort(residuals(fit, "schoenfeld")[, 1])[seq(1, 71, by = 5)]
  )
}
values <- list()
for (ties in c("efron", "breslow")) {
  add <- function(name, formula, prior = 1, data = tall) {
    values[[paste(name, ties, sep = "-")]] <<- describe(formula, data, ties, prior)
  }
  right <- "Surv(stop, event)"
  counting <- "Surv(start, stop, event)"
  add("plain", on_columns(right))
  add("strata", on_columns(right, "+ strata(site)"))
  add("weights", on_columns(right), tall$w)
  add("offset", on_columns(right, "+ offset(off)"))
  add("entry", on_columns(counting))
  add("all", on_columns(counting, "+ strata(site) + offset(off)"), tall$w)
  add("heart", Surv(start, stop, event) ~ age + year + surgery + transplant,
      data = read.csv("../../datasets/heart.csv"))
}
store(values, "survival")
