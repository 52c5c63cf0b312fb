# Time lme4, or lavaan 0.7, on a task's `model` with random slopes. For lme4 that is a formula.

source("benchmarks/likelihoods.R")
suppressPackageStartupMessages(library(task$peer, character.only = TRUE))
run <- function(data, first) {
  if (task$peer == "lme4") {
    fit <- lmer(as.formula(task$model), data, REML = FALSE, start = if (!is.null(first)) getME(first, "theta"))
    vcov(fit)
  } else {
    fit <- sem(task$model, data, cluster = "cluster")
    parameterEstimates(fit)
  }
  fit
}
report(run, function(fit) -2 * as.numeric(logLik(fit)))
