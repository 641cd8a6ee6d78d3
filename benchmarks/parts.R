# Rscript parts.R PEER LAW TABLE.csv: prints a warm fit's CPU seconds, and the treatment's coefficient.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
law <- arguments[2]
eyes <- read.csv(arguments[3])
suppressMessages(library(peer, character.only = TRUE))

fit <- switch(peer,
  parfm = function() {
    found <- parfm(Surv(years, status) ~ adult + trt + both, cluster = "id", dist = "weibull", frailty = law, data = eyes)
    found["trt", "ESTIMATE"]
  },
  frailtyEM = function() {
    distribution <- if (law == "ingau") emfrail_dist("pvf", pvfm = -0.5) else emfrail_dist(law)
    coef(emfrail(Surv(years, status) ~ adult + trt + both + cluster(id), eyes, distribution))[["trt"]]
  },
  frailtypack = function() {
    frailtyPenal(Surv(years, status) ~ adult + trt + both + cluster(id), data = eyes, n.knots = 8, kappa = 100,
                 cross.validation = TRUE, RandDist = law, print.times = FALSE)$coef[["trt"]]
  }
)
coefficient <- fit()
seconds <- replicate(if (peer == "parfm") 1 else 3, sum(system.time(fit())[1:2]))
cat("\n", median(seconds), coefficient, "\n")
