# Least squares fits of formulas that are typed alike in R and in penreg.
source("common.R")
library(splines)
rcs <- rms::rcs
pbc <- read.csv("../../datasets/pbc.csv", stringsAsFactors = TRUE)
pbc$floored <- pmax(pbc$bili, 0.7)
pbc$capped <- pmin(pbc$age, 66)
pbc$zeros <- pmax(pbc$bili - 1.2, 0)
new <- transform(pbc[c(2, 3, 14, 320, 400), ], age = c(20, 41, 55, 62, 95))
# These have R's own columns, in R's order.
bases <- c(
  "poly(age, 1)", "poly(age, 4)", "poly(time, degree=3)", "poly(age, 3, raw=TRUE)", "poly(age, 2, raw=T)",
  paste0("ns(age, ", 1:6, ")"), "ns(age)", "splines::ns(log(bili), df=3)", "ns(age, knots=50)",
  "ns(age, knots=c(40, 60), Boundary.knots=c(30, 70))", "ns(age, 3, Boundary.knots=c(30, 70))",
  "0 + ns(age, 4, intercept=TRUE)", "ns(zeros, 4)",
  "bs(age, 4)", "bs(age)", "bs(age, df=5, degree=2)", "bs(age, knots=c(45, 55), degree=1)",
  "bs(age, knots=50, Boundary.knots=c(10, 90))",
  paste0("rcs(age, ", 3:7, ")"), "rcs(age)", "rcs(age, c(35, 50, 65))", "rcs(floored, 4)",
  "rcs(capped, 3)", "rcs(capped, 5)", "rcs(bili, 5)",
  "I(age^2)", "I(-age^2/100 + 2^edema)", "I(age^-0.5)", "I((age - 50)^3)", "I(bili^edema)",
  "I(time %% 7)", "I(time %/% 365)", "as.integer(age / 10)",
  "as.numeric(sex)", "as.numeric(factor(status))", "as.numeric(as.character(factor(edema)))",
  "as.factor(stage)", "relevel(sex, ref='m')", "relevel(factor(stage), ref='3')",
  "relevel(as.factor(status), 2)", "factor(status, levels=c(2, 0, 1), labels=c('d', 'a', 't'))",
  "cut(age, c(0, 45, 60, Inf))", "cut(age, 4)", "cut(time, c(0, 1000, 2500.5, 5000), dig.lab=5)",
  "cut(time, breaks=c(0, 1000, 5000))", "cut(bili, c(0.3, 1, 28), include.lowest=TRUE)",
  "cut(bili, c(0.3, 1, 28), right=FALSE, include.lowest=TRUE)",
  "cut(age, c(0, 50, 100), labels=c('young', 'old'))", "cut(age, 3, labels=FALSE)",
  "ifelse(age > 50, bili, 0)", "ifelse(sex == 'f', 'woman', 'man')", "ifelse(is.na(chol), 0, chol)",
  "ifelse(trt == 1, chol, 0)", "ifelse(chol > 300, 1, 0)",
  "ifelse(is.na(chol), 'none', ifelse(chol > 300, 'high', 'low'))",
  "is.na(chol)", "I(!is.na(trig))", "I(is.na(chol) | chol > 300)", "I(!age > 50)",
  "I(age > 60 & sex == 'f')", "I(age > 60 & trt == 1)", "I(age > 60 | trt == 1 & bili < 1)",
  "I(!(age > 60) & !ascites)", "I((age > 50) == TRUE)", "I(age > 50 & hepato)",
  "I(stage %in% c(1, 2))", "I(stage %in% 2:3)", "I(sex %in% 'm')", "I(2 * status %in% c(0, 2))",
  "I(!stage %in% c(4, NA))", "pmin(age, 60)", "pmax(chol, copper, 200)", "pmin(chol, 250, na.rm=TRUE)",
  "interaction(sex, edema)", "interaction(sex, trt, sep='_')"
)
others <- c("poly(age, 2) * sex", "sex + bili %in% sex", "ns(age, 2):sex + cut(bili, 2)", "1")
fit <- function(right, data = pbc) {
  model <- suppressWarnings(lm(as.formula(paste("albumin ~", right)), data))
  # rms keeps its knots for its own fitting functions alone.
  if (startsWith(right, "rcs")) {
    knots <- deparse(attr(model.frame(model)[[2]], "parms"), control = "digits17")
    model <- lm(as.formula(paste0("albumin ~ ", sub("[,)].*", "", right), ", ", paste(knots, collapse = ""), ")")), data)
  }
  alone <- grepl("^cut\\(age, [34]|as.numeric\\(f|relevel|^interaction|cut\\(bili, 2", right)
  predicted <- if (alone) NULL else tryCatch(suppressWarnings(predict(model, new)), error = function(e) NULL)
  list(nobs = nobs(model), llf = c(logLik(model)), params = I(coef(model)), names = I(names(coef(model))),
       predicted = I(if (is.null(predicted)) numeric() else predicted))
}
values <- c(sapply(bases, fit, simplify = FALSE), sapply(others, fit, simplify = FALSE))
for (right in others) values[[right]]$params <- I(numeric())
values[["rcs(bili, 4)"]] <- c(fit("rcs(bili, 4)", pbc[1:60, ]), rows = 60)
store(values, "formulas")
