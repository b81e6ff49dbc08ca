# What helps to read a fit: curves, tests of proportional hazards, influence, two-way clusters.
source("common.R")
library(survival)
control <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
times <- c(0.5, 2, 5.5, 12, 20)
shown <- seq(1, 150, by = 10)
tall$g <- factor(tall$fold %% 3)
cox <- function(formula, ties) {
  fit <- coxph(formula, tall, ties = ties, control = control, model = TRUE)
  curves <- lapply(1:4, function(row) survfit(fit, tall[row, ]))
  at <- function(name) unlist(lapply(curves, function(c) summary(c, times, extend = TRUE)[[name]]))
  tests <- function(transform) unname(cox.zph(fit, transform)$table)
  list(
    times = times, survival = at("surv"), se = at("std.err"), lower = at("lower"), upper = at("upper"),
    median = sapply(curves, function(c) unname(quantile(c, 0.5, conf.int = FALSE))),
    zph = sapply(c("km", "rank", "identity", "log"), tests, simplify = FALSE),
    concordance_se = fit$concordance[["std"]], llnull = fit$loglik[1],
    clustered_se = sqrt(concordance(fit, cluster = tall$id)$var),
    dfbetas = unname(residuals(fit, "dfbetas")[shown, ])
  )
}
values <- list()
for (ties in c("efron", "breslow")) {
  values[[paste0("plain-", ties)]] <- cox(Surv(stop, event) ~ g + x1 + x2, ties)
  values[[paste0("strata-", ties)]] <- cox(Surv(stop, event) ~ g + x1 + x2 + strata(site), ties)
  values[[paste0("entry-", ties)]] <- cox(Surv(start, stop, event) ~ g + x1 + x2, ties)
}
tight <- glm.control(1e-14, 100)
fits <- list(
  gaussian = lm(gaussian ~ x1 + x2 + offset(off), tall, weights = w),
  binomial = glm(binomial ~ x1 + x2, binomial, tall, control = tight),
  trials = glm(cbind(successes, failures) ~ x1 + x2, binomial("probit"), tall, control = tight),
  poisson = glm(poisson ~ x1 + x2 + offset(off), poisson, tall, control = tight),
  gamma = glm(gamma ~ x1 + x2, Gamma("log"), tall, control = tight)
)
for (name in names(fits)) {
  fit <- fits[[name]]
  two_way <- sandwich::vcovCL(fit, data.frame(tall$id, 0:149 %% 24), type = "HC0", multi0 = FALSE)
  values[[name]] <- list(
    hat = unname(hatvalues(fit)[shown]), cooks = unname(cooks.distance(fit)[shown]),
    dfbetas = unname(dfbetas(fit)[shown, ]), two_way = unname(errors(two_way)),
    null_deviance = if (name == "gaussian") deviance(update(fit, . ~ offset(off))) else fit$null.deviance
  )
}
store(values, "reading")
