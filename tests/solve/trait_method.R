# Prints lavaan's statistics for test_minima.py. From the repository's root:
#   python -c "from tests.solve.test_minima import *; [trait_method_sample(s).to_csv(f'{s}.csv') for s in (1, 53, 68, 125)]"
#   Rscript tests/solve/trait_method.R
k <- 0:2
model <- sprintf("T%1$d =~ t%1$dm0 + t%1$dm1 + t%1$dm2\nM%1$d =~ t0m%1$d + t1m%1$d + t2m%1$d\nM%1$d ~~ 0*T0 + 0*T1 + 0*T2", k)
for (seed in c(1, 53, 68, 125)) {
  fit <- lavaan::sem(model, read.csv(paste0(seed, ".csv")), std.lv = TRUE)
  cat(seed, format(lavaan::fitMeasures(fit, "chisq"), digits = 7), "\n")
}
