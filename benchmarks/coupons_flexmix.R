# Rscript coupons_flexmix.R FILE SEGMENTS STARTS prints each start's log-likelihood and CPU seconds.
suppressPackageStartupMessages(library(flexmix))
asked <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(asked[1])
rows$occasion <- as.integer(factor(paste(rows$customer, rows$trip)))
rows$customer <- factor(rows$customer)
for (name in c("heinz28", "heinz32", "heinz41")) rows[[name]] <- as.numeric(rows$brand == name)
invisible(loadNamespace("survival"))

for (start in seq_len(as.integer(asked[3]))) {
  set.seed(start)
  took <- system.time(fit <- flexmix(
    chosen ~ heinz28 + heinz32 + heinz41 + price + display + feature | customer,
    data = rows, k = as.integer(asked[2]),
    model = FLXMRcondlogit(strata = ~occasion), control = list(minprior = 0)
  ))
  cat(sprintf("%.6f %.3f\n", fit@logLik, took[["user.self"]] + took[["sys.self"]]))
}
