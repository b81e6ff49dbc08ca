# Unpenalized GLMs with their sandwich errors, and the negative binomial with alpha estimated.
source("common.R")
library(sandwich)
control <- glm.control(epsilon = 1e-15, maxit = 200)
cases <- list(
  gaussian = list("gaussian", gaussian()), binomial = list("binomial", binomial()),
  probit = list("binomial", binomial("probit")), cloglog = list("binomial", binomial("cloglog")),
  grouped = list("cbind(successes, failures)", binomial()), poisson = list("poisson", poisson()),
  quasibinomial = list("cbind(successes, failures)", quasibinomial()),
  quasipoisson = list("counts", quasipoisson()), gamma = list("gamma", Gamma("log")),
  inverse_gaussian = list("gamma", inverse.gaussian("log"))
)
describe <- function(fit) list(
  params = coef(fit), nonrobust = errors(vcov(fit)), sandwich = errors(vcovHC(fit)),
  HC0 = errors(vcovHC(fit, "HC0")), HC1 = errors(vcovHC(fit, "HC1")),
  cluster = errors(vcovCL(fit, cluster = tall$id)), deviance = deviance(fit)
)
values <- list()
for (name in names(cases)) for (weighted in c(FALSE, TRUE)) {
  formula <- on_columns(cases[[name]][[1]], if (weighted) "+ offset(off)" else "")
  prior <- if (weighted) tall$w else rep(1, nrow(tall))
  fit <- NULL
  # glm reports the weights of its last but one step, so restart it at its solution.
  for (again in 1:4) fit <- suppressWarnings(
    glm(formula, cases[[name]][[2]], tall, weights = prior, start = coef(fit), control = control)
  )
  values[[paste0(name, if (weighted) "-weighted")]] <- describe(fit)
}
fit <- MASS::glm.nb(on_columns("counts", "+ offset(off)"), tall, control = glm.control(1e-13, 200))
values$negative_binomial <- c(describe(fit), alpha = 1 / fit$theta, llf = fit$twologlik / 2)
store(values, "glm")
