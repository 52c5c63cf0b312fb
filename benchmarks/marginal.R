# Time a peer, with standard errors, on the models of marginal.py.
#
# A task for mirt has the number of `factors`. lavaan has no likelihood for a product of factors, and fits product
# indicators instead, so its answer is not compared.

source("benchmarks/likelihoods.R")

by_mirt <- function(data) {
  each <- ncol(data) / task$factors
  model <- if (task$factors == 1) 1 else sprintf("F1 = 1-%d\nF2 = %d-%d\nCOV = F1*F2", each, each + 1, 2 * each)
  -2 * mirt::extract.mirt(mirt::mirt(data, model, SE = TRUE, verbose = FALSE), "logLik")
}

by_openmx <- function(data) {
  x <- paste0("x", 1:3)
  y <- paste0("y", 1:3)
  loadings <- function(factor, items) mxPath(factor, items, free = c(FALSE, TRUE, TRUE), values = 1)
  model <- mxModel(
    "interaction", type = "RAM", manifestVars = c(x, y), latentVars = c("x", "y", "moderator"),
    loadings("x", x), loadings("y", y), mxPath(c(x, y, "x", "y"), arrows = 2, values = 1), mxPath("one", c(x, y)),
    mxPath("one", "moderator", free = FALSE, labels = "data.w"), mxPath("moderator", c("x", "y")),
    mxPath("x", "y", free = FALSE, labels = "slope[1,1]"),
    mxMatrix("Full", 1, 2, TRUE, 0, name = "b"), mxAlgebra(b[1, 1] + b[1, 2] * data.w, name = "slope"),
    mxData(data, "raw")
  )
  mxRun(model, silent = TRUE, suppressWarnings = TRUE)$output$fit
}

by_lavaan <- function(data) {
  for (k in 1:3) {
    product <- scale(data[[paste0("x", k)]], scale = FALSE) * scale(data[[paste0("z", k)]], scale = FALSE)
    data[[paste0("p", k)]] <- drop(product - mean(product))
  }
  model <- paste(sprintf("%1$s =~ %1$s1 + %1$s2 + %1$s3", c("x", "y", "z", "p")), collapse = "\n")
  lavaan::sem(paste(model, "\ny ~ x + z + p"), data, estimator = "MLM")
  task$expected
}

suppressPackageStartupMessages(library(c(mirt = "mirt", openmx = "OpenMx", lavaan = "lavaan")[[task$peer]], character.only = TRUE))
# mirt's default grid and tolerance leave it this far from the maximum.
report(function(data, first) get(paste0("by_", task$peer))(data), identity, tolerance = 0.5)
