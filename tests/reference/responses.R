# Classes, ordered scores, matched sets and competing risks.
source("common.R")
suppressMessages({library(MASS); library(nnet); library(survival); library(cmprsk); library(glmnet)})
shipped <- function(name) read.csv(file.path("../../datasets", paste0(name, ".csv")))
rows <- c(1, 20, 47)
values <- list()

fit <- multinom(Sat ~ Infl + Type + Cont, housing, Freq, Hess = TRUE, reltol = 1e-16, maxit = 1000, trace = FALSE)
values$multinom <- list(coef = t(coef(fit)), se = t(summary(fit)$standard.errors), loglik = c(logLik(fit)),
                        aic = AIC(fit), predicted = predict(fit, housing[rows, ], "probs"))

for (method in c("logistic", "probit")) {
  fit <- polr(Sat ~ Infl + Type + Cont, housing, Freq, Hess = TRUE, method = method, control = list(reltol = 1e-16))
  values[[method]] <- list(coef = coef(fit), zeta = fit$zeta, se = errors(vcov(fit)), loglik = c(logLik(fit)),
                           aic = AIC(fit), predicted = predict(fit, housing[rows, ], "probs"))
}

infert$wide <- infert$stratum %% 4  # four sets with about 20 cases each
for (sets in c("stratum", "pooled.stratum", "wide")) {
  fit <- clogit(case ~ spontaneous + induced + strata(infert[[sets]]), infert, method = "exact", eps = 1e-11, toler.chol = 1e-13)
  values[[sets]] <- list(coef = coef(fit), se = errors(vcov(fit)), loglik = rev(fit$loglik))
}
values$stratum$expected <- predict(clogit(case ~ spontaneous + induced + strata(stratum), infert, method = "efron"), type = "expected")

patients <- na.omit(shipped("mgus2"))
x <- model.matrix(~ sex + age + hgb + mspike, patients)[, -1]
for (cause in 1:2) {
  fit <- crr(patients$time, patients$status, x, failcode = cause, gtol = 1e-12, maxiter = 50)
  curves <- predict(fit, x[rows, ])
  values[[paste0("crr", cause)]] <- list(
    coef = fit$coef, se = errors(fit$var), naive = errors(fit$invinf), loglik = c(fit$loglik, fit$loglik.null),
    incidence = curves[findInterval(c(12, 120, 300), curves[, 1]), -1])
}

lams <- c(0.2, 0.1, 0.05, 0.02, 0.01)
fit <- glmnet(as.matrix(fgl[1:9]), fgl$type, "multinomial", type.multinomial = "grouped", lambda = lams,
              control = list(thresh = 1e-16, maxit = 1e7))
values$glmnet <- list(lams = lams, coef = lapply(seq_along(lams), function(k) {
  each <- sapply(coef(fit), function(class) class[, k])
  each[, -1] - each[, 1]
}))
store(values, "responses")
