# Times glmnet inside R. Reads one command a line, and answers with the seconds taken.
suppressMessages(library(glmnet))
folder <- commandArgs(TRUE)[1]
read <- function(name) {
  file <- file.path(folder, name)
  readBin(file, "double", file.size(file) / 8)
}
control <- list(maxit = 1e7)
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  words <- strsplit(line, " ")[[1]]
  if (words[1] == "load") {
    family <- words[2]
    y <- read("y")
    x <- if (length(starts <- read("starts"))) {
      shape <- c(length(y), length(starts) - 1)
      sparseMatrix(read("rows"), p = starts, x = read("x"), dims = shape, index1 = FALSE)
    } else {
      matrix(read("x"), length(y))
    }
    lams <- read("lams")
    folds <- read("folds")
    if (family == "cox") {
      y <- survival::Surv(y, read("status"))
      if (any(read("strata") > 0)) y <- stratifySurv(y, read("strata"))
    }
    invisible(gc())
  }
  start <- Sys.time()
  if (words[1] == "path") {
    fit <- glmnet(
      x, y, family,
      lambda = lams, cox.ties = "efron", type.multinomial = "grouped", control = control
    )
  } else if (words[1] == "cv") {
    fit <- cv.glmnet(
      x, y,
      family = family, lambda = lams, foldid = folds, cox.ties = "efron", control = control
    )$glmnet.fit
  } else if (words[1] == "save" && family == "multinomial") {
    each <- lapply(coef(fit), as.matrix)
    params <- sapply(each[-1], function(class) as.vector(class - each[[1]]))
    writeBin(as.vector(t(params)), file.path(folder, "params"))
  } else if (words[1] == "save") {
    params <- rbind(if (family == "cox") 0 else fit$a0, as.matrix(fit$beta))
    writeBin(as.vector(params), file.path(folder, "params"))
  }
  cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
  flush(stdout())
}
