# Run in this folder: Rscript step.R
source("common.R")
library(survival)

births <- read.csv("../../datasets/birthwt.csv")
prostate <- read.csv("../../datasets/prostate.csv")
pbc <- na.omit(read.csv("../../datasets/pbc.csv", na.strings = c("", "NA")))

# The terms that `step` keeps and their log-likelihood, in each direction, by AIC and by BIC.
searches <- function(name, family, text) {
  data <- get(name)
  formula <- as.formula(text, environment())
  full <- if (family == "cox") coxph(formula, data) else glm(formula, family, data)
  null <- update(full, . ~ 1)
  n <- if (family == "cox") full$nevent else nrow(data)
  kept <- function(fit) list(terms = I(attr(terms(fit), "term.labels")), llf = c(logLik(fit)))
  by <- function(k) list(
    forward = kept(step(null, formula, direction = "forward", k = k, trace = 0)),
    backward = kept(step(full, direction = "backward", k = k, trace = 0)),
    both = kept(step(full, direction = "both", k = k, trace = 0))
  )
  list(data = sub("births", "birthwt", name), family = family, formula = text, aic = by(2), bic = by(log(n)))
}

store(list(
  logistic = searches("births", "binomial", "low ~ age + lwt + race + smoke + ptl + ht + ui + ftv"),
  logistic_pairs = searches("births", "binomial", "low ~ (age + lwt + smoke + ptl + ui + ftv)^2 + race + ht"),
  gaussian_triples = searches("births", "gaussian", "bwt ~ (age + lwt + race + smoke)^3 + ht + ui"),
  gaussian_pairs = searches("prostate", "gaussian", "lpsa ~ (lcavol + lweight + age + lbph + svi + lcp + pgg45)^2"),
  poisson = searches("births", "poisson", "ftv ~ (age + race + smoke + ht)^2 + lwt"),
  cox = searches("pbc", "cox", "Surv(time, status == 2) ~ (age + bili + albumin + copper + edema)^2 + sex + ast + protime + stage + chol")
), "step")
