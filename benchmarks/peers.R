# Time lavaan or OpenMx on the task in a JSON file, and print the seconds a fit.
#
# A task has `model`, `options` (lavaan's), `files` and the `expected` statistics of the first file. With `draws` the
# first file is bootstrapped. With `repeats` it is fitted from its text that often. Otherwise each file is fitted once,
# with the model parsed beforehand unless `from_text`. Reading the files is not timed.

task <- jsonlite::fromJSON(commandArgs(TRUE)[1])
samples <- lapply(task$files, read.csv)
finish <- function(result) {
  cat("\n", jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA, na = "null"), "\n")
  quit()
}
insist <- function(found) {
  if (length(task$expected) && any(abs(found - task$expected) > 2e-4 * task$expected + 1e-3)) finish(list(disagrees = found))
}
seconds <- function(work) system.time(work)[["elapsed"]]

time_lavaan <- function() {
  suppressPackageStartupMessages(library(lavaan))
  # A task without `measures` needs no baseline model, likelihood or post-fit checks. With two levels, though, the
  # test statistic is made from the likelihood.
  levels <- grepl("level:", task$model, fixed = TRUE)
  lean <- list(baseline = FALSE, loglik = levels, check.post = FALSE, check.vcov = FALSE, check.start = FALSE)
  fit <- function(model, data, more = lean) suppressWarnings(do.call("sem", c(list(model, data), task$options, more)))
  statistics <- function(one) unname(sapply(lavInspect(one, "test"), function(test) test$stat))
  once <- seconds(first <- fit(task$model, samples[[1]]))
  insist(statistics(first))
  if (!is.null(task$draws)) {
    return(list(seconds = seconds(suppressWarnings(bootstrapLavaan(first, R = task$draws, iseed = 1))) / task$draws))
  }
  if (!is.null(task$repeats)) {
    return(list(seconds = median(replicate(task$repeats, seconds(fit(task$model, samples[[1]], if (!isTRUE(task$measures)) lean))))))
  }
  if (length(samples) == 1) return(list(seconds = once))
  if (isTRUE(task$outcomes)) {
    fits <- lapply(samples, function(data) fit(task$model, data))
    return(list(statistics = sapply(fits, function(one) if (lavInspect(one, "converged")) statistics(one)[1] else NA)))
  }
  # The first fit's table spares the parsing, and its estimates are the start values.
  table <- if (isTRUE(task$from_text)) task$model else parTable(first)
  list(seconds = seconds(for (data in samples) fit(table, data)) / length(samples))
}

# The three-factor model alone: by bootstrap on covariance matrices, or by full-information ML.
time_openmx <- function() {
  suppressPackageStartupMessages(library(OpenMx))
  names <- paste0("x", 1:9)
  data <- samples[[1]][names]
  factors <- c("visual", "textual", "speed")
  model <- mxModel(
    "HS", type = "RAM", manifestVars = names, latentVars = factors,
    mxPath(rep(factors, each = 3), names, free = c(FALSE, TRUE, TRUE), values = 1),
    mxPath(names, arrows = 2, values = 0.6),
    mxPath(factors, arrows = 2, connect = "unique.pairs", values = c(0.6, 0.2, 0.2, 0.6, 0.2, 0.6))
  )
  run <- function(one) mxRun(one, silent = TRUE, suppressWarnings = TRUE)
  if (is.null(task$draws)) {
    model <- mxModel(model, mxData(data, "raw"), mxPath("one", names, values = colMeans(data, na.rm = TRUE)))
    insist(run(model)$output$fit)
    return(list(seconds = median(replicate(task$repeats, seconds(run(model))))))
  }
  with_rows <- function(one, rows) mxModel(one, mxData(cov(data[rows, ]), "cov", numObs = nrow(data)))
  first <- run(mxModel(with_rows(model, seq_len(nrow(data))), mxComputeGradientDescent()))
  implied <- mxGetExpected(first, "covariance")
  ratio <- solve(implied, cov(data) * (nrow(data) - 1) / nrow(data))
  insist(nrow(data) * (sum(diag(ratio)) - log(det(ratio)) - length(names)))
  list(seconds = seconds(for (draw in seq_len(task$draws)) run(with_rows(first, sample(nrow(data), replace = TRUE)))) / task$draws)
}

finish(if (task$peer == "lavaan") time_lavaan() else time_openmx())
