# Times glmnet inside R. Reads one command a line, and answers with the seconds taken.
suppressMessages(library(glmnet))
folder <- commandArgs(TRUE)[1]
read <- function(name) {
  file <- file.path(folder, name)
  readBin(file, "double", file.size(file) / 8)
}
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  words <- strsplit(line, " ")[[1]]
  if (words[1] == "load") {
    family <- words[2]
    y <- read("y")
    x <- matrix(read("x"), length(y))
    lams <- read("lams")
    if (family == "cox") y <- cbind(time = y, status = read("status"))
  }
  if (words[1] == "load") invisible(gc())
  start <- Sys.time()
  if (words[1] == "path") {
    fit <- glmnet(x, y, family, lambda = lams, thresh = as.numeric(words[2]), maxit = 1e7)
  } else if (words[1] == "cv") {
    set.seed(0)
    cv.glmnet(x, y, family = family, lambda = lams, nfolds = 10)
  } else if (words[1] == "save") {
    params <- rbind(if (family == "cox") 0 else fit$a0, as.matrix(fit$beta))
    writeBin(as.vector(params), file.path(folder, "params"))
  }
  cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
  flush(stdout())
}
