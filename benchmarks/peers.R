# Rscript peers.R PACKAGE DATA OUTPUT [NUMBER ...]
# Times one call of an installed peer, and writes: wall seconds, CPU seconds, sweeps, then values.

clock <- function(call) {
  spent <- system.time(result <- call)
  list(result = result, seconds = c(spent[["elapsed"]], spent[["user.self"]] + spent[["sys.self"]]))
}

peers <- list(
  # The C++ core alone, without the R code that reshapes its output.
  AntMAN = function(y, rate, shape, draws) {
    kernel <- AntMAN::AM_mix_hyperparams_uninorm(m0 = 20.8315, k0 = 0.01, nu0 = 4, sig02 = 0.5)
    settings <- AntMAN::AM_mcmc_parameters(
      niter = draws + 1000, burnin = 1000, verbose = 0, output = c("K", "M"), parallel = FALSE
    )
    start <- kmeans(y, 10)$cluster
    run <- clock(AntMAN:::IAM_mcmc_fit(
      y[, 1], kernel, start, FALSE, AntMAN::AM_mix_components_prior_pois(Lambda = rate),
      AntMAN::AM_mix_weights_prior_gamma(gamma = shape), settings
    ))
    c(run$seconds, draws + 1000, unlist(run$result$K))
  },

  # The same priors as HierarchicalNormal() with the default weights.
  telescope = function(y, draws) {
    size <- ncol(y)
    squares <- apply(y, 2, function(column) diff(range(column)))^2
    c0 <- if (size == 1) 2 else 2 + size / 2
    g0 <- if (size == 1) 0.2 else size / 2
    centre <- if (size == 1) matrix(mean(range(y))) else apply(y, 2, median)
    hyper_rate <- diag(100 * g0 / c0 / squares, size)
    rate <- g0 * solve(hyper_rate)
    weights <- telescope::priorOnAlpha_spec("F_6_3")
    weights$param$log_pAlpha <- weights$log_pAlpha
    start <- kmeans(y, 10)
    fit <- if (size == 1) telescope::sampleUniNormMixture else telescope::sampleMultNormMixture
    run <- clock(fit(
      y, start$cluster, t(start$centers), array(rate / 2, c(size, size, 10)), rep(0.1, 10), c0, g0,
      hyper_rate, rate, centre, diag(squares, size), draws, 500, 1, 100, "MixDynamic",
      telescope::priorOnK_spec("BNB_143"), weights
    ))
    c(run$seconds, draws + 500, run$result$Kplus)
  },

  bayesm = function(y, k, draws) {
    run <- clock(bayesm::rnmixGibbs(
      Data = list(y = y), Prior = list(ncomp = k), Mcmc = list(R = draws, keep = 1, nprint = 0)
    ))
    c(run$seconds, draws, k)
  },

  mclust = function(y) {
    suppressMessages(library(mclust))
    run <- clock(Mclust(y, verbose = FALSE))
    c(run$seconds, 0, run$result$G)
  }
)

arguments <- commandArgs(trailingOnly = TRUE)
set.seed(1)
y <- as.matrix(read.csv(arguments[2], header = FALSE))
numbers <- as.list(as.numeric(arguments[-(1:3)]))
write(do.call(peers[[arguments[1]]], c(list(y), numbers)), arguments[3], ncolumns = 1)
