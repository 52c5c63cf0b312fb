# Time OpenMx on two factors whose loadings, intercepts, residual variances and correlation follow some columns.
#
# A task has the number of `items` for each factor, and the `moderators`.

source("benchmarks/likelihoods.R")
suppressPackageStartupMessages(library(OpenMx))
p <- 2 * task$items
variables <- paste0("y", seq_len(p))
pattern <- cbind(rep(1:0, each = task$items), rep(0:1, each = task$items))

linear <- function(name, free, values) {
  terms <- seq(0, length(task$moderators))
  part <- function(k) mxMatrix("Full", NROW(free), NCOL(free), free, values * (k == 0), name = paste0(name, k))
  sum <- paste0(name, terms, c("", paste0(" * data.", task$moderators)), collapse = " + ")
  c(lapply(terms, part), mxAlgebraFromString(sum, name = name))
}
model <- mxModel(
  "moderated",
  linear("L", pattern == 1, 0.7 * pattern), linear("N", t(rep(TRUE, p)), 0), linear("E", rep(TRUE, p), -0.5), linear("R", TRUE, 0.3),
  mxAlgebra(L %*% rbind(cbind(1, tanh(R)), cbind(tanh(R), 1)) %*% t(L) + vec2diag(exp(E)), name = "S"),
  mxExpectationNormal("S", "N", dimnames = variables), mxFitFunctionML()
)
run <- function(data, first) {
  mxRun(mxModel(if (is.null(first)) model else first, mxData(data, "raw")), silent = TRUE, suppressWarnings = TRUE)
}
report(run, function(fit) fit$output$fit)
