# Fit every case of models.json with lavaan and write answers.json. From the repository's root:
#
#     Rscript tests/lavaan/make_answers.R [NAME ...]       (needs lavaan 0.6-14 and jsonlite)
#
# With names, only those cases are fitted again.
#
# A case has `name`, `area`, `function`, `data` (a file in jaxsem/datasets), `model` and `options`, and may have
#   as_covariance, variables   fit the covariance matrix (divisor N - 1) of these columns instead of the rows
#   against, compare           changes to the options that give a less restricted model, and the difference tests wanted
#   tests                      the names of further test statistics wanted
#   extras, wald               the extras wanted, and the text of the Wald test
#
# An answer is the case with `compare`, `tests`, `extras` and `wald` replaced by `expected` and `extras`.
# A parameter's KEY is "lhs op rhs", "lhs ~1" or "name :=". With groups, all but the last end in " @ label".
# A value that lavaan does not give is left out.
#
# expected
#   parameters             {KEY: {est, se, std_lv, std_all}}
#   measures               {name: value}
#   tests, compare         {name: {statistic, df}}
# extras, where GROUP is the group's label, or "" without groups
#   residuals              {GROUP: {variables, raw, cor_bollen}}; the last two are {cov, cov_z, mean, mean_z}: whole
#                          matrices by rows and, with a mean structure, vectors, in the order of `variables`
#   r_squared              {GROUP: {variable: value}}
#   standardized           {KEY: {est, se}}, the completely standardized solution
#   modification_indices   {KEY: {mi, epc, sepc_all}}
#   score                  {total: {statistic, df}, each: [{lhs: KEY, rhs: KEY, statistic}]}, for releasing equalities;
#                          lavaan's are normal-theory statistics whatever the estimator
#   wald                   {text, statistic, df}
#   factor_scores          {GROUP: {factors, regression, bartlett}}: the group's first five cases, by rows
# departures, from departures.R
#   [{reason, values}]     `values` replaces parts of `expected` and `extras`; null marks what jaxsem must not give

suppressPackageStartupMessages(library(lavaan))

FOLDER <- "tests/lavaan"
source(file.path(FOLDER, "departures.R"))
MEASURES <- c(
  "npar", "chisq", "df", "pvalue", "baseline.chisq", "baseline.df", "cfi", "tli", "nfi", "ifi", "rni", "gfi", "agfi",
  "rmsea", "rmsea.ci.lower", "rmsea.ci.upper", "rmsea.pvalue", "rmr", "srmr", "ecvi",
  "logl", "unrestricted.logl", "aic", "bic", "bic2",
  "chisq.scaled", "df.scaled", "pvalue.scaled", "chisq.scaling.factor", "baseline.chisq.scaled",
  "cfi.scaled", "tli.scaled", "rmsea.scaled", "rmsea.ci.lower.scaled", "rmsea.ci.upper.scaled",
  "cfi.robust", "tli.robust", "rmsea.robust", "rmsea.ci.lower.robust", "rmsea.ci.upper.robust"
)

finite_only <- function(values) as.list(values[is.finite(values)])

fit_case <- function(case, changes = list()) {
  options <- case$options
  options[names(changes)] <- changes
  options <- lapply(options, function(value) if (length(value)) unlist(value) else "")
  names(options) <- gsub("_", ".", names(options))
  table <- read.csv(file.path("jaxsem/datasets", case$data))
  input <- list(data = table)
  if (isTRUE(case$as_covariance)) {
    input <- list(sample.cov = cov(table[unlist(case$variables)]), sample.nobs = nrow(table))
  }
  run <- function(...) do.call(case[["function"]], c(list(model = case$model), input, options, list(...)))
  rough <- run()
  stopifnot(lavInspect(rough, "converged"))
  # At this tolerance the optimizer ends on rounding error and calls that a failure, so the first fit vouches for it.
  tight <- suppressWarnings(run(
    control = list(rel.tol = 1e-15, x.tol = 1e-13, sing.tol = 1e-20, control.outer = list(tol = 1e-9)),
    optim.force.converged = TRUE, optim.attempts = 1L, check.gradient = FALSE
  ))
  stopifnot(tight@optim$fx < rough@optim$fx + 1e-7)
  stopifnot(max(abs(coef(tight) - coef(rough)) / (1 + abs(coef(rough)))) < 1e-3)
  tight
}

group_labels <- function(fit) if (lavInspect(fit, "ngroups") > 1) lavInspect(fit, "group.label") else ""

keys <- function(fit, rows) {
  key <- ifelse(rows$op %in% c("~1", ":="), paste(rows$lhs, rows$op), paste(rows$lhs, rows$op, rows$rhs))
  if (lavInspect(fit, "ngroups") == 1) return(key)
  group <- if (is.null(rows$block)) rows$group else rows$block
  ifelse(rows$op == ":=", key, paste(key, "@", group_labels(fit)[pmax(group, 1)]))
}

# `columns` maps our names to lavaan's.
by_key <- function(fit, rows, columns) {
  rows <- as.data.frame(rows)
  rows <- rows[!rows$op %in% c("==", "<", ">"), ]
  values <- lapply(seq_len(nrow(rows)), function(i) finite_only(setNames(unlist(rows[i, columns]), names(columns))))
  Filter(length, setNames(values, keys(fit, rows)))
}

# `parts` is what lavaan returns: a list over groups only where there are several.
by_group <- function(fit, parts, convert) {
  labels <- group_labels(fit)
  if (length(labels) == 1) parts <- list(parts)
  setNames(lapply(seq_along(labels), function(g) convert(parts[[g]])), labels)
}

measures <- function(fit, case) {
  values <- unclass(fitMeasures(fit))
  values <- values[intersect(MEASURES, names(values))]
  # Under missing data jaxsem's robust indices are not lavaan's.
  if (!is.null(case$options$missing)) values <- values[!endsWith(names(values), ".robust")]
  finite_only(setNames(values, gsub(".", "_", names(values), fixed = TRUE)))
}

expected <- function(fit, case) {
  rows <- parameterEstimates(fit, standardized = TRUE)
  answer <- list(
    parameters = by_key(fit, rows, c(est = "est", se = "se", std_lv = "std.lv", std_all = "std.all")),
    measures = measures(fit, case)
  )
  for (name in case$tests) {
    test <- lavInspect(fit_case(case, list(test = name)), "test")[[name]]
    answer$tests[[name]] <- list(statistic = test$stat, df = test$df)
  }
  for (name in case$compare) {
    other <- fit_case(case, case$against)
    table <- lavTestLRT(fit, other, method = if (name == "standard") "default" else name)
    answer$compare[[name]] <- list(statistic = table[2, "Chisq diff"], df = table[2, "Df diff"])
  }
  answer
}

EXTRAS <- list(
  residuals = function(fit, case) {
    of_type <- function(type) by_group(fit, lavResiduals(fit, type = type, summary = FALSE), identity)
    plain <- function(part) {
      part <- part[intersect(c("cov", "cov.z", "mean", "mean.z"), names(part))]
      setNames(lapply(part, function(x) unname(unclass(x))), sub(".", "_", names(part), fixed = TRUE))
    }
    Map(
      function(raw, bollen) list(variables = rownames(raw$cov), raw = plain(raw), cor_bollen = plain(bollen)),
      of_type("raw"), of_type("cor.bollen")
    )
  },
  r_squared = function(fit, case) by_group(fit, lavInspect(fit, "rsquare"), function(x) finite_only(unclass(x))),
  standardized = function(fit, case) by_key(fit, standardizedSolution(fit), c(est = "est.std", se = "se")),
  modification_indices = function(fit, case) {
    by_key(fit, modindices(fit), c(mi = "mi", epc = "epc", sepc_all = "sepc.all"))
  },
  score = function(fit, case) {
    test <- lavTestScore(fit)
    table <- parTable(fit)
    key_of <- function(label) keys(fit, table[match(label, table$plabel), ])
    each <- data.frame(lhs = key_of(test$uni$lhs), rhs = key_of(test$uni$rhs), statistic = test$uni$X2)
    list(total = list(statistic = test$test$X2, df = test$test$df), each = each)
  },
  wald = function(fit, case) {
    test <- lavTestWald(fit, constraints = case$wald)
    list(text = case$wald, statistic = test$stat, df = test$df)
  },
  factor_scores = function(fit, case) {
    first <- function(method) by_group(fit, lavPredict(fit, method = method), function(x) unclass(x)[1:5, ])
    Map(
      function(a, b) list(factors = colnames(a), regression = unname(a), bartlett = unname(b)),
      first("regression"), first("Bartlett")
    )
  }
)

answer_case <- function(case) {
  fit <- fit_case(case)
  answer <- case[setdiff(names(case), c("compare", "tests", "extras", "wald"))]
  answer$expected <- expected(fit, case)
  for (name in case$extras) answer$extras[[name]] <- EXTRAS[[name]](fit, case)
  answer$departures <- departures(fit, case)
  answer
}

# jsonlite would number an empty name, so objects are written here.
as_json <- function(x) {
  if (is.list(x) && !is.data.frame(x) && !is.null(names(x))) {
    return(paste0("{", paste(sprintf('"%s":%s', names(x), vapply(x, as_json, "")), collapse = ","), "}"))
  }
  if (is.list(x) && !is.data.frame(x) && length(x)) return(paste0("[", paste(vapply(x, as_json, ""), collapse = ","), "]"))
  if (is.numeric(x) && length(x) == 1) return(sprintf("%.8g", as.numeric(x)))
  as.character(jsonlite::toJSON(x, auto_unbox = TRUE, digits = I(8), na = "null"))
}

cases <- jsonlite::read_json(file.path(FOLDER, "models.json"))
names(cases) <- vapply(cases, `[[`, "", "name")
for (name in c("extras-one-group", "extras-covariates")) check_formulas(cases[[name]])

wanted <- commandArgs(trailingOnly = TRUE)
stopifnot(wanted %in% names(cases))
lines <- character()
if (length(wanted)) {
  lines <- sub(",$", "", grep("^[{]", readLines(file.path(FOLDER, "answers.json")), value = TRUE))
  names(lines) <- sub('^[{]"name":"([^"]+)".*', "\\1", lines)
}
for (case in if (length(wanted)) cases[wanted] else cases) {
  message(case$name)
  lines[case$name] <- withCallingHandlers(as_json(answer_case(case)), warning = function(w) {
    message("    ", gsub("\\s+", " ", conditionMessage(w)))
    invokeRestart("muffleWarning")
  })
}
stopifnot(names(cases) %in% names(lines))
writeLines(c("[", paste(lines[names(cases)], collapse = ",\n"), "]"), file.path(FOLDER, "answers.json"))
