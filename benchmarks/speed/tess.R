# Samples a ready-made model with TESS. tess.py gives the arguments and reads the files.
suppressMessages(library(TESS))

arguments <- commandArgs(trailingOnly = TRUE)
tree <- ape::read.tree(arguments[2])
given <- as.list(as.numeric(arguments[-(1:2)]))
names(given) <- c(
  "seed", "burn_in", "iterations", "sampling", "speciation", "extinction", "spread",
  "expected", "alpha", "beta"
)[seq_along(given)]
set.seed(given$seed)

# The time of the work, and of the process up to its end. What follows only serves our checks.
timed <- function(work) {
  used <- rbind(system.time(work), proc.time())
  cat(used[, "user.self"] + used[, "sys.self"], file = "seconds.txt")
  work
}

# TESS moves one parameter at a time, so it is given the net rate and the extinction rate, which are
# far less correlated than the two rates. That change has Jacobian 1, and the prior on speciation
# joins the likelihood.
constant <- function() {
  ages <- as.numeric(ape::branching.times(tree))
  sampling <- given$sampling
  spread <- given$spread
  likelihood <- function(x) {
    tess.likelihood(ages, x[1] + x[2], x[2], samplingProbability = sampling, log = TRUE)
  }
  target <- function(x) {
    if (x[1] + x[2] <= 0) {
      return(-Inf)
    }
    likelihood(x) + dlnorm(x[1] + x[2], given$speciation, spread, log = TRUE)
  }
  priors <- c(
    net = function(x) 0,
    extinction = function(x) dlnorm(x, given$extinction, spread, log = TRUE)
  )
  start <- c(exp(given$speciation) - exp(given$extinction), exp(given$extinction))
  draws <- as.matrix(timed(tess.mcmc(
    target, priors, start,
    logTransforms = c(FALSE, TRUE), delta = c(0.01, 0.2),
    iterations = given$iterations, burnin = given$burn_in
  )))
  table <- cbind(rowSums(draws), draws[, 2], apply(draws, 1, likelihood))
  write.table(table, "draws.txt", row.names = FALSE, col.names = FALSE)
}

# The run has a fixed length, so TESS's own stopping rule is off and costs no time.
comet <- function() {
  timed(tess.analysis(
    tree,
    initialSpeciationRate = exp(given$speciation),
    initialExtinctionRate = exp(given$extinction),
    empiricalHyperPriors = FALSE, empiricalHyperPriorForm = "lognormal",
    speciationRatePriorMean = given$speciation, speciationRatePriorStDev = given$spread,
    extinctionRatePriorMean = given$extinction, extinctionRatePriorStDev = given$spread,
    numExpectedRateChanges = given$expected, numExpectedMassExtinctions = given$expected,
    pMassExtinctionPriorShape1 = given$alpha, pMassExtinctionPriorShape2 = given$beta,
    samplingProbability = given$sampling,
    BURNIN = given$burn_in, MAX_ITERATIONS = given$iterations, THINNING = 10,
    OPTIMIZATION_FREQUENCY = 100, CONVERGENCE_FREQUENCY = 2 * given$iterations, MIN_ESS = Inf,
    verbose = FALSE
  ))
}

invisible(switch(arguments[1], constant = constant(), comet = comet()))
