# The paper's geometric Brownian motion for bssm, which takes a diffusion as C++ functions.
gbm_model <- function(y) {
  Rcpp::sourceCpp(cacheDir = Sys.getenv("PEER_CACHE", tempdir()), code = '
    // [[Rcpp::depends(RcppArmadillo)]]
    #include <RcppArmadillo.h>
    using arma::vec;
    double drift(const double x, const vec& p) { return p(0) * x; }
    double spread(const double x, const vec& p) { return p(1) * x; }
    double spread_slope(const double x, const vec& p) { return p(1); }
    vec density(const double y, const vec& x, const vec& p) {
      return -0.5 * arma::square((y - arma::log(x)) / p(2)) - std::log(p(2));
    }
    double prior(const vec& p) {
      if (p(0) < 0 || p(1) < 0 || p(2) < 0.5) return R_NegInf;
      return -50 * p(0) * p(0) - 2 * p(1) * p(1) - 2 * (p(2) - 1.5) * (p(2) - 1.5);
    }
    template <class F> SEXP held(F f) { return Rcpp::XPtr<F>(new F(f)); }
    // [[Rcpp::export]]
    Rcpp::List gbm_parts() {
      return Rcpp::List::create(held(&drift), held(&spread), held(&spread_slope), held(&density), held(&prior));
    }')
  parts <- gbm_parts()
  ssm_sde(y, parts[[1]], parts[[2]], parts[[3]], parts[[4]], parts[[5]],
          theta = c(drift = 0.05, volatility = 0.25, sd_obs = 1.05), x0 = 1, positive = TRUE)
}
