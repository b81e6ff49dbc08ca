# Lasso paths and cross-validation curves.
source("common.R")
library(glmnet)
glmnet.control(fdev = 0, devmax = 1)
response <- function(data, family) {
  if (family == "cox") survival::Surv(data$stop, data$event) else data[[family]]
}
path <- function(data, family, ratio, ...) {
  fit <- glmnet(columns(data), response(data, family), family, nlambda = 10,
                lambda.min.ratio = ratio, thresh = 1e-14, maxit = 1e7, ...)
  list(lam = fit$lambda, params = t(as.matrix(coef(fit))))
}
values <- list()
for (family in c("gaussian", "binomial", "poisson", "cox")) {
  values[[family]] <- path(tall, family, 0.005)
  values[[paste0(family, "-weighted")]] <- path(tall, family, 0.005, weights = tall$w, offset = tall$off)
  values[[paste0(family, "-unscaled")]] <- path(tall, family, 0.005, standardize = FALSE)
  values[[paste0(family, "-wide")]] <- path(wide, family, 0.1)
}
for (family in c("gaussian", "binomial", "poisson")) for (weighted in c(FALSE, TRUE)) {
  fit <- cv.glmnet(
    columns(tall), tall[[family]], family = family, foldid = tall$fold, thresh = 1e-14,
    lambda = exp(seq(log(0.6), log(0.002), length.out = 25)),
    weights = if (weighted) tall$w, offset = if (weighted) tall$off
  )
  values[[paste0("cv-", family, if (weighted) "-weighted")]] <- list(
    lam = fit$lambda, cv = fit$cvm, cv_se = fit$cvsd, min = fit$lambda.min, `1se` = fit$lambda.1se
  )
}
store(values, "glmnet")
