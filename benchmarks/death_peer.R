# Time frailtypack's joint model: Rscript death_peer.R FILE weibull|splines
# Prints the CPU seconds of the fit, its frailty variance and its power.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("frailtypack", quietly = TRUE)) quit(status = 3)
suppressMessages(library(frailtypack))
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
# The knots and the smoothing are those of the package's example for these data.
hazard <- if (arguments[2] == "weibull") list(hazard = "Weibull") else list(n.knots = 10, kappa = c(9.55e9, 1.41e12))
model <- list(Surv(start, stop, event) ~ cluster(id) + chemo + sex + dukes + terminal(death),
              formula.terminalEvent = ~ chemo + sex + dukes, data = d, recurrentAG = TRUE, print.times = FALSE)
took <- system.time(fit <- do.call(frailtyPenal, c(model, hazard)))
cat("\n", took[["user.self"]] + took[["sys.self"]], fit$theta, fit$alpha, "\n")
