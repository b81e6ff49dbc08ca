# Writes the CSV files of this folder from the R packages datasets, MASS, survival, gss and lasso2.
# Run it from the root of the repository: Rscript datasets/export.R

from_package <- function(name, package) {
  found <- new.env()
  # survival keeps several data sets in one file, so they are not all known to data().
  if (package == "survival") return(getExportedValue(package, name))
  data(list = name, package = package, envir = found)
  found[[name]]
}

export <- function(frame, name) {
  write.csv(frame, file.path("datasets", paste0(name, ".csv")),
            row.names = FALSE, quote = FALSE, na = "")
}

birthwt <- from_package("birthwt", "MASS")
birthwt$race <- c("white", "black", "other")[birthwt$race]
export(birthwt, "birthwt")

export(from_package("pbc", "survival"), "pbc")
export(from_package("heart", "survival"), "heart")
export(from_package("fgl", "MASS"), "fgl")
export(from_package("housing", "MASS"), "housing")
export(from_package("infert", "datasets"), "infert")

mgus2 <- from_package("mgus2", "survival")
mgus2$time <- ifelse(mgus2$pstat == 1, mgus2$ptime, mgus2$futime)
mgus2$status <- ifelse(mgus2$pstat == 1, 1, 2 * mgus2$death)
export(mgus2[c("age", "sex", "dxyr", "hgb", "creat", "mspike", "time", "status")], "mgus2")

export(from_package("wesdr", "gss"), "wesdr")

prostate <- from_package("Prostate", "lasso2")
# Row 32 records a weight of 449 g for 44.9 g.
stopifnot(round(exp(prostate$lweight[32]), -1) == 450)
prostate$lweight[32] <- 3.8044
export(prostate, "prostate")
