# Fits one benchmark case with an installed peer, and writes its weighted draws.
# Arguments: case, data file, variant (local, global or stochvol), iterations, burn-in, output file.
arguments <- commandArgs(trailingOnly = TRUE)
case <- arguments[1]
d <- read.csv(arguments[2])
variant <- arguments[3]
iterations <- as.integer(arguments[4])
burnin <- as.integer(arguments[5])
set.seed(1)

if (variant == "stochvol") {
  suppressMessages(library(stochvol))
  priors <- specify_priors(mu = sv_normal(0, 5), phi = sv_beta(1, 1), sigma2 = sv_gamma(0.5, 1 / 50))
  one_chain <- function(chain) {
    set.seed(chain)
    fit <- suppressMessages(svsample(d$log_return, iterations - burnin, burnin, priorspec = priors,
                                     keeptime = "last", quiet = TRUE))
    p <- para(fit)
    # It keeps the state before the first row, which mixes as the first row's does.
    data.frame(chain, count = 1, weight = 1, rho = c(p[, "phi"]), sigma = c(p[, "sigma"]), mu = c(p[, "mu"]),
               first = c(latent0(fit)), last = c(latent(fit)))
  }
  draws <- do.call(rbind, parallel::mclapply(1:2, one_chain, mc.cores = 2))
} else {
  suppressMessages(library(bssm))
  half <- function(start, sd) halfnormal(start, sd)
  here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
  source(file.path(here, "gbm.R"))
  model <- switch(case,
    poisson_trend = bsm_ng(d$count, uniform(0.1, 0, 3.2233), uniform(0.01, 0, 3.2233), P1 = diag(0.1, 2),
                           distribution = "poisson"),
    van_drivers = bsm_ng(d$killed, half(0.03, 1), sd_seasonal = half(0.015, 1), period = 12, xreg = cbind(d$law),
                         beta = normal(-0.3, 0, 10), P1 = diag(100, 12), distribution = "poisson"),
    negbin_trend = bsm_ng(d$count, half(0.1, 1), half(0.003, 0.1), phi = half(5, 10), xreg = cbind(d$x),
                          beta = normal(-0.9, 0, 10), P1 = diag(c(10, 0.1)), distribution = "negative binomial"),
    gamma_level = bsm_ng(d$y, half(0.03, 0.2), phi = gamma_prior(3.5, 2, 0.2), xreg = cbind(d$x),
                         beta = normal(0.6, 0, 2), P1 = matrix(100), distribution = "gamma"),
    binomial_ar1 = ar1_ng(d$y, uniform(0.2, -0.95, 0.95), half(0.03, 1), normal(-2.5, 0, 5),
                              u = d$trials, distribution = "binomial"),
    gaussian_season = bsm_lg(d$y, half(0.016, 1), half(0.005, 1), half(0.001, 1), half(0.026, 1), period = 4,
                            P1 = diag(100, 5)),
    sp500_sv = svm(d$log_return, mu = normal(-0.2, 0, 5), rho = uniform(0.98, -0.9999, 0.9999), sd_ar = half(0.17, 5)),
    gbm = gbm_model(d$y))
  options <- switch(case,
    gaussian_season = list(),
    gbm = list(particles = 50, L_c = 4, L_f = 8),
    list(particles = 10, local_approx = variant == "local"))
  fit <- do.call(run_mcmc, c(list(model, iter = iterations, burnin = burnin, threads = 2, seed = 1,
                                  end_adaptive_phase = TRUE, verbose = FALSE), options))
  draws <- data.frame(chain = 1, count = c(fit$counts), weight = if (is.null(fit$weights)) 1 else c(fit$weights),
                      fit$theta, first = fit$alpha[1, 1, ], last = fit$alpha[nrow(d), 1, ])
}
write.csv(draws, arguments[6], row.names = FALSE)
