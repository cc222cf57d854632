# Prints the seconds that bssm takes for one bootstrap filter on the returns, and for one on a diffusion.
# Arguments: the returns' file, particles, the diffusion's file, its level.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(bssm))
source(file.path(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))), "gbm.R"))
best <- function(run) min(replicate(3, system.time(run())[["elapsed"]]))
volatility <- svm(read.csv(arguments[1])$log_return, mu = normal(-0.2, 0, 5), rho = uniform(0.984, -1, 1),
                  sd_ar = halfnormal(0.17, 5))
diffusion <- gbm_model(read.csv(arguments[3])$y)
cat(best(function() logLik(volatility, as.integer(arguments[2]), method = "bsf")),
    best(function() logLik(diffusion, 50, L = as.integer(arguments[4]))), "\n")
