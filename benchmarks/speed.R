# R's side of benchmarks/speed.py. Usage: Rscript speed.R AUTHORS_CODE.R WORK DATA.csv
# It prints the seconds that the work took and the figure that it gave.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({
  library(SuperLearner)
  source(arguments[1])
})
work <- arguments[2]
rows <- read.csv(arguments[3])
rows$U <- 1
rows$alpha <- 1 / ave(rows$U, rows$id, FUN = sum)
covariates <- setdiff(names(rows), c("id", "A", "Y", "U", "alpha"))
learners <- c(
  mean = "SL.mean", glm = "SL.glm", glm_interactions = "SL.glm.interaction", gam = "SL.gam", lasso = "SL.glmnet"
)
effect <- function(...) do.estimation.inference(data = rows, verbose = FALSE, ...)$RiskDiff

one_learner <- function() {
  folds <- list(V = 5, validRows = unname(split(seq_len(nrow(rows)), rows$id %% 5)))
  fit <- SuperLearner(
    rows$Y, rows[c(covariates, "A")], family = binomial(), SL.library = learners[[work]],
    id = rows$id, obsWeights = rows$alpha, cvControl = folds
  )
  mean(rowsum(rows$alpha * (rows$Y - fit$Z[, 1]), rows$id)^2)
}

run <- switch(work,
  household = function() effect(
    Qinit.Indv = TRUE, QAdj = covariates, gAdj = covariates, Do.SuperLearner = TRUE,
    SL.library.Q = unname(learners), SL.library.g = unname(learners)
  ),
  simulation1 = function() {
    effect(Qinit.Indv = FALSE, QAdj = "U", gAdj = "U", prob.txt = mean(rows$A[!duplicated(rows$id)]))
    effect(Qinit.Indv = FALSE, QAdj = covariates, gAdj = covariates)
    effect(Qinit.Indv = TRUE, QAdj = covariates, gAdj = covariates)
    effect(Qinit.Indv = TRUE, QAdj = covariates, gAdj = covariates, work.model = TRUE)
  },
  adaptive = function() effect(
    Do.AdaptivePrespec = TRUE, ind.adj = c("U", "contacts", "age"), clust.adj = c("prevalence", "urban")
  ),
  one_learner
)

set.seed(1)
times <- switch(work, simulation1 = 51, adaptive = 3, 1)
seconds <- numeric(times)
for (index in seq_len(times)) {
  seconds[index] <- system.time(figure <- suppressWarnings(run()), gcFirst = FALSE)[["elapsed"]]
}
cat(sprintf("\n[%.6f, %.9f]\n", median(seconds), figure))
