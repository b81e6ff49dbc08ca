tall <- read.csv("tall.csv")
wide <- read.csv("wide.csv")
columns <- function(data) as.matrix(data[grep("^x", names(data))])
on_columns <- function(left, more = "") {
  as.formula(paste(left, "~ x1 + x2 + x3 + x4 + x5 + x6", more), globalenv())
}
errors <- function(covariance) sqrt(diag(covariance))

# One line for each top-level entry.
store <- function(values, name) {
  text <- sapply(values, jsonlite::toJSON, digits = I(11), auto_unbox = TRUE)
  writeLines(c("{", paste0('"', names(values), '": ', text, collapse = ",\n"), "}"), paste0(name, ".json"))
}
