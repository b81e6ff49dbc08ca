# Bounded and relaxed lasso fits.
source("common.R")
library(glmnet)
tight <- list(thresh = 1e-14, maxit = 1e7, fdev = 0, devmax = 1)
lams <- c(0.2, 0.1, 0.05, 0.02, 0.005)
values <- list()
for (family in c("gaussian", "binomial", "poisson", "cox")) {
  y <- if (family == "cox") survival::Surv(tall$stop, tall$event) else tall[[family]]
  shared <- list(x = columns(tall), y = y, family = family, lambda = lams, control = tight, cox.ties = "efron")
  limits <- list(lower.limits = c(0, -0.05, 0, 0, -1, -Inf), upper.limits = c(0.3, 1, Inf, 0.01, 0.2, 0))
  relaxed <- do.call(glmnet, c(shared, relax = TRUE))
  values[[family]] <- list(
    lam = lams, bounded = t(as.matrix(coef(do.call(glmnet, c(shared, limits))))),
    relaxed = lapply(c(0.5, 0.25), function(gamma) t(as.matrix(coef(relaxed, gamma = gamma))))
  )
}
for (measure in c("auc", "mae", "class")) {
  family <- if (measure == "mae") "gaussian" else "binomial"
  fit <- cv.glmnet(columns(tall), tall[[family]], family = family, foldid = tall$fold, lambda = lams,
                   type.measure = measure, control = tight)
  values[[measure]] <- list(lam = lams, cv = fit$cvm, cv_se = fit$cvsd)
}
store(values, "constrained")
