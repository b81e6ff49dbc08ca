# Firth's estimates from brglm2, on ordinary and on separated data.
source("common.R")
library(brglm2)
tall$split <- as.integer(tall$x1 > 1)
tall$rare <- tall$poisson * (tall$site != 3)
cases <- list(
  binomial = list(on_columns("binomial"), binomial()),
  probit = list(on_columns("binomial"), binomial("probit")),
  cloglog = list(on_columns("binomial"), binomial("cloglog")),
  grouped = list(on_columns("cbind(successes, failures)"), binomial()),
  poisson = list(on_columns("poisson", "+ offset(off)"), poisson()),
  separated = list(split ~ x1 + x2, binomial()),
  empty_level = list(rare ~ factor(site) + x1, poisson())
)
values <- lapply(cases, function(case) {
  fit <- glm(case[[1]], case[[2]], tall, method = "brglmFit", type = "AS_mean",
             epsilon = 1e-12, maxit = 5000, slowit = 0.5)
  stopifnot(fit$converged)
  list(params = coef(fit), bse = errors(vcov(fit)))
})
store(values, "firth")
