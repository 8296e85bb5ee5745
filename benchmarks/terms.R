# Times one model on a CSV file, and writes the seconds, the fitted means and any standard deviations.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({
  library(mgcv)
  library(lme4)
  library(glmmTMB)
})
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
seconds <- sum(system.time(model <- eval(parse(text = arguments[2])))[1:2])
is_mixed <- inherits(model, "glmmTMB")
sds <- if (is_mixed) sapply(VarCorr(model)$cond, attr, "stddev") else numeric()
writeLines(c(seconds, paste(sds, collapse = " "), paste(as.matrix(fitted(model))[, 1], collapse = " ")))
