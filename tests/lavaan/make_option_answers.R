# Fit every case of options_models.json with lavaan and write options_answers.json. From the repository's root:
#
#     Rscript tests/lavaan/make_option_answers.R       (needs lavaan 0.7-2 and jsonlite)
#
# cases      {name: {parameters: {KEY: {est, se}}, measures}}, with the keys of make_answers.R
# inspected  what lavInspect, lavPredict and lavEffects give for one model
# options    the names of lavOptions() and of the arguments of lavaan(), with their defaults where those are one value

suppressPackageStartupMessages(library(lavaan))
options(warn = -1)

FOLDER <- "tests/lavaan"
MEASURES <- c(
  "npar", "chisq", "df", "baseline.chisq", "baseline.df", "cfi", "rmsea", "srmr", "chisq.scaled", "rmsea.ci.lower.scaled",
  "cfi.robust", "tli.robust", "rmsea.robust", "rmsea.ci.lower.robust", "rmsea.ci.upper.robust"
)
read <- function(name) read.csv(file.path("jaxsem/datasets", name))
finite_only <- function(values) as.list(values[is.finite(values)])

answer <- function(case) {
  message(case$name)
  options <- lapply(case$options, unlist)
  names(options) <- gsub("_", ".", names(options))
  fit <- do.call(case[["function"]], c(list(model = case$model, data = read(case$data)), options))
  stopifnot(lavInspect(fit, "converged"))
  rows <- parTable(fit)
  rows <- rows[rows$free > 0, ]
  # With composites = FALSE lavaan writes a composite's weights as regressions.
  rows$op[rows$op == "~" & rows$lhs %in% unlist(case$composites)] <- "<~"
  # At a bound from the option, lavaan's errors are not those of an equality, as they are at one from the text.
  if (!is.null(options$bounds)) rows$se <- NA
  keys <- trimws(paste(rows$lhs, rows$op, rows$rhs))
  if (lavInspect(fit, "ngroups") > 1) keys <- paste(keys, "@", lavInspect(fit, "group.label")[rows$group])
  measures <- unclass(fitMeasures(fit))
  measures <- measures[intersect(MEASURES, names(measures))]
  list(
    parameters = setNames(Map(function(est, se) finite_only(c(est = est, se = se)), rows$est, rows$se), keys),
    measures = finite_only(setNames(measures, gsub(".", "_", names(measures), fixed = TRUE)))
  )
}

labelled <- function(x) list(rows = I(rownames(x)), columns = I(colnames(x)), values = unname(unclass(x)[, , drop = FALSE]))

inspected <- function() {
  model <- "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; visual ~ x7; textual ~ visual + x8; x9 ~ textual + visual"
  fit <- sem(model, read("holzinger_swineford.csv"), meanstructure = TRUE)
  first <- function(x) labelled(`rownames<-`(unclass(x)[1:3, ], 0:2))
  covariates <- "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; visual + textual ~ x7 + x8 + x9"
  higher <- "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9; g =~ visual + textual + speed"
  list(
    model = model,
    matrices = lapply(c(est = "est", se = "se", std_all = "std.all"), function(what) lapply(lavInspect(fit, what), labelled)),
    cov_all = labelled(lavInspect(fit, "cov.all")),
    cor_lv = labelled(lavInspect(fit, "cor.lv")),
    mean_lv = as.list(unclass(lavInspect(fit, "mean.lv"))),
    effects = as.data.frame(lavEffects(fit, c("total", "indirect", "direct"), se_def = "delta", standardized = TRUE)),
    with_covariates = covariates,
    predicted = first(lavPredict(sem(covariates, read("holzinger_swineford.csv")), type = "ov")),
    higher_order = higher,
    bartlett = first(lavPredict(sem(higher, read("holzinger_swineford.csv")), method = "Bartlett"))
  )
}

cases <- jsonlite::read_json(file.path(FOLDER, "options_models.json"))
defaults <- lapply(lavOptions(), function(value) if (is.atomic(value) && length(value)) value else NA)
arguments <- setdiff(names(formals(lavaan)), c("model", "data", "..."))
content <- list(
  cases = setNames(lapply(cases, answer), vapply(cases, `[[`, "", "name")),
  inspected = inspected(),
  options = c(defaults, setNames(as.list(rep(NA, length(arguments))), arguments))
)
jsonlite::write_json(content, file.path(FOLDER, "options_answers.json"), auto_unbox = TRUE, digits = I(7), na = "null")
