# Rscript leverage.R DATA DRAWS CORRECT: stochvol with leverage and a regression in the mean, under the priors of
# benchmarks/leverage.py. It prints JSON.
suppressMessages(library(stochvol))
given <- commandArgs(trailingOnly = TRUE)
table <- read.csv(given[1])
priors <- specify_priors(
  mu = sv_normal(0, 10), phi = sv_beta(5, 1.5), sigma2 = sv_gamma(0.5, 0.5), rho = sv_beta(4, 4),
  beta = sv_multinormal(mean = 0, sd = 1, dim = 2)
)
set.seed(1)
fit <- svsample(
  table$y, draws = as.integer(given[2]), burnin = 2000, designmatrix = cbind(1, table$x), priorspec = priors,
  keeptime = "last", n_chains = 2, parallel = "multicore", n_cpus = 2, quiet = TRUE,
  expert = list(correct_model_misspecification = as.logical(given[3]))
)
chains <- coda::mcmc.list(lapply(1:2, function(i) {
  coda::mcmc(cbind(fit$para[[i]][, c("mu", "phi", "sigma", "rho")], fit$beta[[i]]))
}))
draws <- as.matrix(chains)
ess <- coda::effectiveSize(chains)
rows <- lapply(1:6, function(j) list(mean = mean(draws[, j]), ess = ess[[j]], mcse = sd(draws[, j]) / sqrt(ess[[j]])))
names(rows) <- c("mu", "rho", "sigma", "leverage", "mean", "beta_x")
cat(jsonlite::toJSON(list(estimates = rows), auto_unbox = TRUE, digits = NA))
