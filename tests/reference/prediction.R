# Measures of prediction, their validation, and pooling over imputations.
source("common.R")
library(rms)
library(survival)
library(riskRegression)
set.seed(1)
train <- tall[1:90, ]
test <- tall[91:150, ]
values <- list()

risk <- predict(glm(binomial ~ x1 + x2 + x3, binomial, train), test, "response")
values$binary <- as.list(val.prob(risk, test$binomial, pl = FALSE)[c("C (ROC)", "Brier", "Intercept", "Slope")])

times <- c(3, 6.5)
for (name in c("plain", "strata")) {
  right <- if (name == "plain") "x1 + x2" else "x1 + x2 + strata(site)"
  fit <- coxph(as.formula(paste("Surv(stop, event) ~", right)), train, x = TRUE)
  risks <- t(sapply(1:60, function(i) 1 - summary(survfit(fit, test[i, ]), times, extend = TRUE)$surv))
  scores <- Score(list(risks), Surv(stop, event) ~ 1, test, times = times, null.model = FALSE, se.fit = FALSE)
  test$eta <- drop(as.matrix(test[c("x1", "x2")]) %*% coef(fit))
  again <- coxph(as.formula(paste("Surv(stop, event) ~", sub("x1 . x2", "eta", right))), test)
  values[[name]] <- list(
    times = times, brier = scores$Brier$score$Brier, auc = scores$AUC$score$AUC,
    concordance = again$concordance[["concordance"]], slope = unname(coef(again))
  )
}

corrected <- function(fit) as.list(validate(fit, B = 3000)[, "index.corrected"])
values$lrm <- corrected(lrm(on_columns("binomial"), tall, x = TRUE, y = TRUE))
values$ols <- corrected(ols(on_columns("gaussian"), tall, x = TRUE, y = TRUE))
values$cph <- corrected(cph(on_columns("Surv(stop, event)"), tall, x = TRUE, y = TRUE))

# Four completed frames: the gaps of x1 and x2 are filled from other rows, by a fixed rule.
frames <- lapply(1:4, function(k) {
  frame <- tall
  frame$x1[1:40] <- tall$x1[40 + k * 7 + 1:40]
  frame$x2[31:50] <- tall$x2[50 + k * 11 + 1:20]
  frame
})
pooled <- function(fit) {
  found <- mice::pool(mice::as.mira(lapply(frames, fit)))
  table <- summary(found)
  list(params = table$estimate, bse = table$std.error, pvalues = table$p.value, lambda = found$pooled$lambda)
}
tight <- glm.control(1e-14, 100)
values$pooled <- list(
  gaussian = pooled(function(frame) lm(gaussian ~ x1 + x2 + x3, frame)),
  binomial = pooled(function(frame) glm(binomial ~ x1 + x2 + x3, binomial, frame, control = tight)),
  cox = pooled(function(frame) coxph(Surv(stop, event) ~ x1 + x2 + x3, frame))
)
store(values, "prediction")
