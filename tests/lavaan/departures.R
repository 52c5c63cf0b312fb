# Where jaxsem departs from lavaan on purpose (see docs/lavaan.md), the value that it must give instead. Each is
# lavaan's answer for an equivalent model, or a formula with whole matrices at lavaan's estimates. None comes from
# jaxsem. make_answers.R reads this file.

# `values` is nested as the answer is. NA marks a value that jaxsem must not give.
departure <- function(reason, ...) list(list(reason = reason, values = list(...)))

lower <- function(matrix) matrix[lower.tri(matrix, diag = TRUE)]

duplication <- function(p) {
  places <- matrix(0, p, p)
  places[lower.tri(places, diag = TRUE)] <- seq_len(p * (p + 1) / 2)
  1 * outer(c(pmax(places, t(places))), seq_len(p * (p + 1) / 2), "==")
}

block_diagonal <- function(blocks) as.matrix(Matrix::bdiag(blocks))

# One normal case's information on the means and the distinct covariances, if it has the variables `seen`.
normal_information <- function(cov, seen = rep(TRUE, nrow(cov))) {
  precision <- 0 * unclass(cov)
  precision[seen, seen] <- solve(cov[seen, seen])
  D <- duplication(nrow(cov))
  block_diagonal(list(precision, t(D) %*% (precision %x% precision) %*% D / 2))
}

normal_loglikelihood <- function(rows, moments, variables) {
  sum(apply(rows[, variables, drop = FALSE], 1, function(row) {
    seen <- variables[!is.na(row)]
    if (!length(seen)) return(0)
    cov <- unclass(moments$cov)[seen, seen, drop = FALSE]
    -(length(seen) * log(2 * pi) + log(det(cov)) + mahalanobis(row[!is.na(row)], moments$mean[seen], cov)) / 2
  }))
}

# For each group of a fit with means: its rows, its saturated and implied moments, the Jacobian, and which moments
# are not those of the fixed covariates.
pieces <- function(fit) {
  get <- function(what) lavInspect(fit, what, drop.list.single.group = FALSE)
  lapply(seq_len(lavInspect(fit, "ngroups")), function(g) {
    group <- list(rows = get("data")[[g]], sample = get("h1")[[g]], implied = get("implied")[[g]])
    group$covariates <- if (lavInspect(fit, "options")$fixed.x) lavNames(fit, "ov.x", group = g) else character()
    fixed <- colnames(group$rows) %in% group$covariates
    group$modelled <- !c(fixed, lower(outer(fixed, fixed, "&")))
    group$t <- unname(c(group$sample$mean, lower(group$sample$cov)))
    group$residual <- group$t - unname(c(group$implied$mean, lower(group$implied$cov)))
    group$jacobian <- unclass(get("delta")[[g]])
    group
  })
}

# The expected information of a group's cases, whatever values they lack.
expected_information <- function(group, moments) {
  seen <- !is.na(group$rows)
  patterns <- split(seq_len(nrow(seen)), apply(seen, 1, paste, collapse = ""))
  Reduce(`+`, lapply(patterns, function(cases) length(cases) * normal_information(moments$cov, seen[cases[1], ])))
}

# GFI = 1 - e'We / t'Wt over the modelled moments, averaged over the groups.
goodness_of_fit <- function(fit) {
  groups <- pieces(fit)
  each <- sapply(groups, function(group) {
    weight <- expected_information(group, group$implied) * outer(group$modelled, group$modelled)
    1 - sum(group$residual * weight %*% group$residual) / sum(group$t * weight %*% group$t)
  })
  gfi <- weighted.mean(each, lavInspect(fit, "nobs"))
  moments <- sum(sapply(groups, function(group) length(group$t)))
  list(gfi = gfi, agfi = 1 - moments / fitMeasures(fit, "df")[[1]] * (1 - gfi))
}

# The likelihood of all the observed values, less that of the fixed covariates' observed values.
conditional_likelihoods <- function(fit) {
  at <- function(moments) sum(sapply(pieces(fit), function(group) {
    whole <- normal_loglikelihood(group$rows, group[[moments]], colnames(group$rows))
    if (length(group$covariates)) whole - normal_loglikelihood(group$rows, group$sample, group$covariates) else whole
  }))
  logl <- at("implied")
  q <- fitMeasures(fit, "npar")[[1]]
  n <- lavInspect(fit, "ntotal")
  list(
    logl = logl, unrestricted_logl = at("sample"),
    aic = 2 * q - 2 * logl, bic = q * log(n) - 2 * logl, bic2 = q * log((n + 2) / 24) - 2 * logl
  )
}

# The residuals over their standard errors. Their covariance is (I - P) V (I - P)' with P = D (D'WD)^-1 D'W, for
# all groups at once. `weight` and `precision` give a group's W and the inverse of its V, for all its cases.
residual_z <- function(fit, weight, precision) {
  groups <- pieces(fit)
  joined <- function(part) unlist(lapply(groups, `[[`, part))
  kept <- joined("modelled")
  whole <- function(of_group) block_diagonal(lapply(groups, of_group))[kept, kept]
  D <- do.call(rbind, lapply(groups, `[[`, "jacobian"))[kept, ]
  if (nrow(fit@Model@ceq.JAC)) D <- D %*% MASS::Null(t(fit@Model@ceq.JAC))
  W <- whole(weight)
  V <- solve(whole(precision))
  rest <- diag(sum(kept)) - D %*% solve(t(D) %*% W %*% D, t(D) %*% W)
  variances <- diag(rest %*% V %*% t(rest))
  z <- numeric(length(kept))
  z[kept] <- ifelse(variances > 1e-9 * diag(V), joined("residual")[kept] / sqrt(abs(variances)), 0)
  by_group <- split(z, rep(seq_along(groups), sapply(groups, function(group) length(group$t))))
  setNames(Map(function(z, group) {
    p <- ncol(group$rows)
    list(raw = list(cov_z = matrix(duplication(p) %*% z[-(1:p)], p), mean_z = z[1:p]))
  }, by_group, groups), group_labels(fit))
}

complete_data_z <- function(fit) {
  information_at <- function(moments) function(group) expected_information(group, group[[moments]])
  residual_z(fit, information_at("implied"), information_at("sample"))
}

# V is the covariance of lavaan's estimates of the saturated model, written out as a model.
incomplete_data_z <- function(fit, case) {
  names <- lavNames(fit)
  parameters <- c(paste0(names, "~1"), lower(outer(names, names, function(row, column) paste0(column, "~~", row))))
  case$model <- paste(parameters, collapse = "\n")
  information <- solve(unclass(vcov(fit_case(case)))[parameters, parameters])
  residual_z(fit, function(group) information, function(group) information)
}

cfi_and_tli <- function(excess, df, baseline_excess, baseline_df, suffix) {
  values <- list(1 - excess / baseline_excess, 1 - (excess / df) / (baseline_excess / baseline_df))
  setNames(values, paste0(c("cfi", "tli"), suffix))
}

least_squares_departures <- function(fit, case) {
  m <- as.list(fitMeasures(fit))
  found <- if (is.finite(m$pvalue)) departure("The unscaled statistic is not chi-square.", measures = list(pvalue = NA))
  if (lavInspect(fit, "options")$estimator != "DWLS") return(found)
  # The mean of the statistic under a true model is tr(UG), which is the df times the Satorra-Bentler factor.
  case$options[c("estimator", "se", "test")] <- list("DWLS", "robust.sem", "satorra.bentler")
  m <- as.list(fitMeasures(fit_case(case)))
  robust <- cfi_and_tli(
    m$chisq - m$df * m$chisq.scaling.factor, m$df,
    m$baseline.chisq - m$baseline.df * m$baseline.chisq.scaling.factor, m$baseline.df, "_robust"
  )
  c(found, departure("The robust indices subtract tr(UG), not the df (Brosseau-Liard and Savalei).", measures = robust))
}

two_stage_departures <- function(fit, case) {
  case$model <- paste(lavNames(fit), "~~", lavNames(fit), collapse = "\n")
  baseline <- fitMeasures(fit_case(case, list(group_equal = list())), c("chisq.scaled", "df"))
  own <- fitMeasures(fit, c("chisq.scaled", "df"))
  scaled <- cfi_and_tli(own[[1]] - own[[2]], own[[2]], baseline[[1]] - baseline[[2]], baseline[[2]], "_scaled")
  c(
    departure(
      "The second stage maximises no likelihood of the data.",
      measures = list(logl = NA, unrestricted_logl = NA, aic = NA, bic = NA, bic2 = NA)
    ),
    departure(
      "The baseline is lavaan's own two-stage fit of the independence model.",
      measures = c(list(baseline_chisq_scaled = baseline[[1]]), scaled)
    )
  )
}

departures <- function(fit, case) {
  missing <- c(case$options$missing, "listwise")[1]
  equal_intercepts <- "intercepts" %in% case$options$group_equal
  covariates <- lapply(seq_len(lavInspect(fit, "ngroups")), function(g) lavNames(fit, "ov.x", group = g))
  own_covariate <- length(unique(covariates)) > 1
  c(
    if (lavInspect(fit, "options")$estimator %in% c("ULS", "DWLS")) least_squares_departures(fit, case),
    if (endsWith(missing, "two.stage")) two_stage_departures(fit, case),
    if (missing %in% c("ml", "ml.x")) {
      departure("The residuals are from the saturated estimates, not the pairwise moments.", measures = goodness_of_fit(fit))
    },
    if (missing == "ml.x") {
      departure("The likelihood is conditional on the covariates' observed values.", measures = conditional_likelihoods(fit))
    },
    if (own_covariate) {
      departure(
        "A covariate that one group alone has is fixed like any other.",
        measures = c(conditional_likelihoods(fit), goodness_of_fit(fit))
      )
    },
    if (missing == "ml" && "residuals" %in% case$extras) {
      departure("Both W and V are taken at the saturated estimates.", residuals = incomplete_data_z(fit, case))
    },
    if (equal_intercepts && "residuals" %in% case$extras) {
      departure("A shared estimate brings sampling error from every group.", residuals = complete_data_z(fit))
    },
    if (equal_intercepts && "score" %in% case$extras) {
      released <- fitMeasures(fit, "df")[[1]] - fitMeasures(fit_case(case, list(group_equal = list())), "df")[[1]]
      departure("The df are those gained over the configural model.", score = list(total = list(df = released)))
    },
    if (grepl("ghost =~ 0", case$model, fixed = TRUE)) {
      departure("A factor without indicators has no loading.", parameters = list("ghost =~ ghost" = NA))
    }
  )
}

# Where jaxsem does not depart from lavaan, the formulas above must give lavaan's own numbers.
check_formulas <- function(case) {
  fit <- fit_case(case, list(meanstructure = TRUE))
  ours <- unlist(c(conditional_likelihoods(fit), goodness_of_fit(fit)))
  stopifnot(abs(ours - fitMeasures(fit)[sub("_", ".", names(ours))]) < 1e-6)
  stopifnot(abs(complete_data_z(fit)[[1]]$raw$cov_z - lavResiduals(fit, type = "raw")$cov.z) < 1e-4)
}
