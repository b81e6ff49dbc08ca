# cv.glmnet on the training rows in a folder: writes the coefficients at lambda.min and lambda.1se.
suppressMessages(library(glmnet))
arguments <- commandArgs(TRUE)
family <- arguments[2]
for (file in Sys.glob(file.path(arguments[1], "*.csv"))) {
  data <- as.matrix(read.csv(file, header = FALSE))
  y <- if (family == "cox") survival::Surv(data[, 2], data[, 3]) else data[, 2]
  fit <- cv.glmnet(data[, -(1:3)], y, family = family, foldid = data[, 1], cox.ties = "efron")
  params <- sapply(c("lambda.min", "lambda.1se"), function(s) as.vector(coef(fit, s = s)))
  write(t(params), paste0(file, ".out"), 2)
}
