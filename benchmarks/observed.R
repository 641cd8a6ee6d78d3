# Rscript observed.R HAZARD TABLE.csv: prints the CPU seconds of frailtypack's fit to intervals, and its estimates.
arguments <- commandArgs(trailingOnly = TRUE)
eyes <- read.csv(arguments[2])
suppressMessages(library(frailtypack))
eyes$event <- as.numeric(!is.na(eyes$upper))
eyes$upper <- ifelse(is.na(eyes$upper), eyes$lower, eyes$upper)
formula <- SurvIC(lower, upper, event) ~ severity + decades + allele + cluster(id)

fit <- switch(arguments[1],
  weibull = function() frailtyPenal(formula, data = eyes, hazard = "Weibull", print.times = FALSE),
  penalized = function() frailtyPenal(formula, data = eyes, n.knots = 8, kappa = 100, print.times = FALSE)
)
seconds <- sum(system.time(found <- fit())[1:2])
cat("\n", seconds, found$coef, found$theta, "\n")
