# Fit the two-level cases with lavaan 0.7-2 and write answers.json. From the repository's root:
#
#     Rscript tests/families/twolevel/make_answers.R          (needs lavaan)
#
# A parameter's key is "lhs op rhs @ group @ level", where the group is its position.

suppressPackageStartupMessages(library(lavaan))
pupils <- read.csv("jaxsem/datasets/pupils.csv")

# The same rule blanks the same values in the tests.
incomplete <- pupils
row <- seq_len(nrow(pupils)) - 1
incomplete$y1[row %% 7 == 0] <- NA
incomplete$y2[row %% 5 == 1 | pupils$school %% 17 == 0] <- NA
incomplete$y4[row %% 11 < 2] <- NA
incomplete$funding[pupils$school %% 9 == 0] <- NA

factors <- "level: 1\nfw =~ y1 + y2 + y3 + y4\nfw ~ ses\nlevel: 2\nfb =~ y1 + y2 + y3 + y4\nfb ~ funding\n"
contextual <- "level: 1\nfw =~ y1 + a*y2 + b*y3 + c*y4\nfw ~ w*ses\nlevel: 2\nfb =~ y1 + a*y2 + b*y3 + c*y4\nfb ~ v*ses + funding\ncontext := v - w"
paths <- "level: 1\ny1 ~ y2 + ses\ny2 ~ ses\ny3 ~ y1\nlevel: 2\ny1 ~ funding\ny2 ~ funding\ny4 ~ y1 + y2"
cases <- list(
  factors = list(model = factors, options = list(information = "observed"), extras = TRUE),
  # This model has no variable at level 1 alone, with which lavaan's scores and predictions are not exact.
  contextual = list(model = contextual, options = list(estimator = "MLR"), scores = TRUE),
  paths = list(model = paths, options = list(fixed_x = FALSE), school_means = "y4"),
  incomplete = list(model = factors, options = list(missing = "ml", fixed_x = FALSE), incomplete = TRUE),
  groups = list(
    model = paste0("group: public\n", factors, "group: private\n", factors),
    options = list(group = "sector", group_equal = "loadings")
  )
)
MEASURES <- c(
  "npar", "chisq", "df", "baseline.chisq", "baseline.df", "cfi", "tli", "rmsea", "rmsea.ci.upper", "logl",
  "unrestricted.logl", "aic", "bic", "srmr", "srmr_within", "srmr_between", "chisq.scaled", "baseline.chisq.scaled"
)

json <- function(value) {
  joined <- function(parts) paste(parts, collapse = ", ")
  if (is.matrix(value)) value <- lapply(seq_len(nrow(value)), function(i) unname(value[i, ]))
  if (is.list(value) && !is.null(names(value))) return(paste0("{", joined(paste0('"', names(value), '": ', sapply(value, json))), "}"))
  if (is.list(value) || length(value) > 1) return(paste0("[", joined(sapply(value, json)), "]"))
  if (is.character(value)) encodeString(value, quote = '"') else if (is.logical(value)) tolower(value) else sprintf("%.9g", value)
}

by_key <- function(table, columns) {
  group <- if (is.null(table$group)) 1 else (table$block + 1) %/% 2
  keys <- ifelse(table$op == ":=", paste(table$lhs, ":="), paste(table$lhs, table$op, table$rhs, "@", group, "@", 2 - table$block %% 2))
  setNames(lapply(seq_len(nrow(table)), function(i) Filter(is.finite, as.list(table[i, columns]))), keys)
}

answer <- function(case) {
  data <- if (isTRUE(case$incomplete)) incomplete else pupils
  for (name in case$school_means) data[[name]] <- ave(data[[name]], data$school)
  options <- setNames(case$options, gsub("_", ".", names(case$options)))
  fit <- do.call("sem", c(list(case$model, data, cluster = "school"), options))
  stopifnot(lavInspect(fit, "converged"))
  measures <- fitMeasures(fit)
  table <- parameterEstimates(fit, standardized = TRUE)
  case$parameters <- by_key(table, c("est", "se", "std.all"))
  case$measures <- as.list(measures[intersect(MEASURES, names(measures))])
  if (isTRUE(case$extras)) {
    indices <- modindices(fit)
    case$extras <- list(
      icc = as.list(lavInspect(fit, "icc")),
      modification_indices = by_key(indices[indices$op == "~~" & indices$mi > 1e-6, ], c("mi", "epc")),
      standardized_se = standardizedSolution(fit)$se[table$op == "=~"],
      residuals = lapply(unname(lavResiduals(fit, type = "raw", zstat = FALSE, summary = FALSE)), function(level) unclass(level$cov))
    )
  }
  if (isTRUE(case$scores)) case$scores <- lapply(1:2, function(level) head(lavPredict(fit, level = level)[, 1], 20))
  case
}

lines <- vapply(cases, function(case) json(answer(case)), "")
writeLines(c("{", paste0('"', names(cases), '": ', lines, c(rep(",", length(cases) - 1), "")), "}"), "tests/families/twolevel/answers.json")
