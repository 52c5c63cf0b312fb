# Fit every case of FOLDER/models.json with lavaan 0.7-2 and write FOLDER/answers.json. From the repository's root:
#
#     Rscript tests/families/ordinal/make_answers.R [FOLDER]          (needs lavaan and jsonlite)
#
# A case has `name`, `data` (a path), `model` and `options`. It may have `against`, changes to the options that give
# a less restricted model to compare with, and `extras`, the names of further results. Parameters are keyed as
# "lhs op rhs @ group number". A case that lavaan cannot fit gets `failed`.

suppressPackageStartupMessages(library(lavaan))

FOLDER <- c(commandArgs(TRUE), "tests/families/ordinal")[1]
MEASURES <- c(
  "npar", "chisq", "df", "baseline.chisq", "baseline.df", "cfi", "tli", "rmsea", "rmr", "srmr", "logl",
  "chisq.scaled", "df.scaled", "pvalue.scaled", "baseline.chisq.scaled", "cfi.scaled", "tli.scaled", "rmsea.scaled",
  "rmsea.ci.upper.scaled", "cfi.robust", "tli.robust", "rmsea.robust", "rmsea.ci.lower.robust", "rmsea.ci.upper.robust"
)

finite_only <- function(values) as.list(values[is.finite(values)])

fit_case <- function(case, changes = list()) {
  options <- case$options
  options[names(changes)] <- changes
  options <- lapply(options, function(value) if (length(value)) unlist(value) else "")
  names(options) <- gsub("_", ".", names(options))
  if (packageVersion("lavaan") >= "0.7") options$bad.marker.crit <- 0
  fit <- do.call("sem", c(list(model = case$model, data = read.csv(case$data)), options))
  stopifnot(lavInspect(fit, "converged"))
  fit
}

# `columns` maps our names to lavaan's.
by_key <- function(rows, columns) {
  rows <- as.data.frame(rows)
  rows <- rows[!rows$op %in% c("==", "<", ">"), ]
  group <- if (is.null(rows$group)) 1 else pmax(rows$group, 1)
  values <- lapply(seq_len(nrow(rows)), function(i) finite_only(setNames(unlist(rows[i, columns]), names(columns))))
  Filter(length, setNames(values, paste(rows$lhs, rows$op, rows$rhs, "@", group)))
}

plain <- function(x) unname(unclass(x))

EXTRAS <- list(
  moments = function(fit) {
    vector <- lavInspect(fit, "wls.obs")
    list(names = names(vector), vector = plain(vector), gamma = plain(lavInspect(fit, "gamma")))
  },
  standardized = function(fit) by_key(standardizedSolution(fit), c(est = "est.std", se = "se")),
  modification_indices = function(fit) by_key(modindices(fit), c(mi = "mi", epc = "epc", sepc_all = "sepc.all")),
  r_squared = function(fit) as.list(lavInspect(fit, "rsquare")),
  residuals = function(fit) {
    found <- lavResiduals(fit, type = "raw", summary = FALSE)
    lapply(setNames(found, sub("res.", "", names(found), fixed = TRUE))[-1], plain)
  },
  factor_scores = function(fit) plain(lavPredict(fit))[1:8, ]
)

answer_case <- function(case) {
  fit <- fit_case(case)
  measures <- unclass(fitMeasures(fit))
  measures <- measures[intersect(MEASURES, names(measures))]
  columns <- c(est = "est", se = "se", std_lv = "std.lv", std_all = "std.all")
  expected <- list(
    parameters = by_key(parameterEstimates(fit, standardized = TRUE), columns),
    measures = finite_only(setNames(measures, gsub(".", "_", names(measures), fixed = TRUE)))
  )
  if (!is.null(case$against)) {
    table <- lavTestLRT(fit, fit_case(case, case$against))
    expected$compare <- list(statistic = table[2, "Chisq diff"], df = table[2, "Df diff"])
  }
  for (name in case$extras) expected[[name]] <- EXTRAS[[name]](fit)
  list(expected = expected)
}

lines <- vapply(jsonlite::read_json(file.path(FOLDER, "models.json")), function(case) {
  answer <- tryCatch(suppressWarnings(answer_case(case)), error = function(e) list(failed = conditionMessage(e)))
  jsonlite::toJSON(c(case, answer), auto_unbox = TRUE, digits = I(7), na = "null")
}, "")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), file.path(FOLDER, "answers.json"))
