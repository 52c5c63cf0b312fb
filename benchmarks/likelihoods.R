# The timing that moderation.R, marginal.R and slopes.R share.
#
# A task has `files` and the `expected` deviance of the first, which is fitted once and then `repeats` times. Each
# further file is fitted once, as the replication of a study.

task <- jsonlite::fromJSON(commandArgs(TRUE)[1])
samples <- lapply(task$files, read.csv)
seconds <- function(work) system.time(work, gcFirst = FALSE)[["elapsed"]]

# `run(data, first)` returns a fit. In a study `first` is that of the first file, from which it may start.
report <- function(run, deviance, tolerance = 0.02) {
  once <- seconds(first <- run(samples[[1]], NULL))
  result <- list(disagrees = deviance(first))
  if (abs(deviance(first) - task$expected) <= tolerance) {
    again <- vapply(seq_len(task$repeats), function(.) seconds(run(samples[[1]], NULL)), 0)
    each <- seconds(for (data in samples[-1]) run(data, first)) / max(length(samples) - 1, 1)
    result <- list(seconds = if (length(again)) median(again) else once, each = each)
  }
  cat("\n", jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")
}
