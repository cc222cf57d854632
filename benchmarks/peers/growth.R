# Rscript growth.R DATA ITERATIONS: bssm's IS2 with the psi-APF on the growth model of nonlinear_models.py. It prints JSON.
suppressMessages(library(bssm))
given <- commandArgs(trailingOnly = TRUE)
Rcpp::sourceCpp(cacheDir = Sys.getenv("PEER_CACHE", tempdir()), code = '
  // [[Rcpp::depends(RcppArmadillo)]]
  #include <RcppArmadillo.h>
  using arma::vec;
  using arma::mat;
  #define OF_STATE const unsigned int t, const vec& x, const vec& p, const vec& known, const mat& varying
  vec first_mean(const vec& p, const vec& known) { return {-1, 50}; }
  mat first_variance(const vec& p, const vec& known) { return {{1, 0}, {0, 100}}; }
  vec signal(OF_STATE) { return {x(1)}; }
  mat signal_slope(OF_STATE) { return arma::rowvec{0, 1}; }
  mat observation_sd(OF_STATE) { return vec{std::exp(p(0))}; }
  mat state_sd(OF_STATE) { return {{std::exp(p(1)), 0}, {0, std::exp(p(2))}}; }
  vec grown(OF_STATE) {
    double factor = std::exp(0.1 / (1 + std::exp(-x(0))));
    return {x(0), 500 * x(1) * factor / (500 + x(1) * (factor - 1))};
  }
  mat grown_slope(OF_STATE) {
    double rate = 1 / (1 + std::exp(-x(0))), factor = std::exp(0.1 * rate);
    double shared = 500 * factor / std::pow(500 + x(1) * (factor - 1), 2);
    return {{1, 0}, {shared * x(1) * (500 - x(1)) * 0.1 * rate * (1 - rate), shared * 500}};
  }
  double prior(const vec& p) { return arma::accu(p - arma::exp(2 * p) / 8); }
  template <class F> SEXP held(F f) { return Rcpp::XPtr<F>(new F(f)); }
  // [[Rcpp::export]]
  Rcpp::List growth_parts() {
    return Rcpp::List::create(held(&signal), held(&observation_sd), held(&grown), held(&state_sd), held(&signal_slope),
                              held(&grown_slope), held(&first_mean), held(&first_variance), held(&prior));
  }')
parts <- growth_parts()
model <- ssm_nlg(
  read.csv(given[1])$y, Z = parts[[1]], H = parts[[2]], T = parts[[3]], R = parts[[4]], Z_gn = parts[[5]],
  T_gn = parts[[6]], a1 = parts[[7]], P1 = parts[[8]], log_prior_pdf = parts[[9]], theta = c(a = 0, b = -3, c = 0),
  known_params = 0, known_tv_params = matrix(1), n_states = 2, n_etas = 2
)
iterations <- as.integer(given[2])
fit <- run_mcmc(
  model, iter = iterations, burnin = iterations %/% 10, particles = 10, mcmc_type = "is2", sampling_method = "psi",
  threads = 2, seed = 1, verbose = FALSE
)
weights <- fit$weights * fit$counts / sum(fit$weights * fit$counts)
rows <- lapply(1:3, function(j) {
  values <- exp(fit$theta[, j])
  mean <- sum(weights * values)
  mcse <- sqrt(asymptotic_var(rep(values, fit$counts), rep(fit$weights, fit$counts)))
  list(mean = mean, mcse = mcse, ess = sum(weights * (values - mean)^2) / mcse^2)
})
names(rows) <- c("sd_obs", "sd_rate", "sd_size")
cat(jsonlite::toJSON(list(estimates = rows), auto_unbox = TRUE, digits = NA))
