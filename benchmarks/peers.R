# Time one R peer on one file: Rscript peers.R NAME FILE SEED [DRAWS_FILE]
# Prints the seconds that the fit took, without reading the file or loading the package.
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
package <- sub("^coxph$", "survival", sub("-.*", "", name))
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
suppressMessages({library(survival); library(package, character.only = TRUE)})
d <- read.csv(arguments[2], stringsAsFactors = TRUE)
set.seed(as.integer(arguments[3]))

bayesian <- function(curve) {
  splinesurv(Surv(futime, status) ~ adult + trt + both + cluster(id), d, verbose = 0,
             hazard = curve, frailty = curve, control = list(burnin = 2000, maxiter = 12000))
}
fit <- switch(name,
  "splinesurv-penalized" = function() bayesian(list(type = "spline", spline.adaptive = FALSE, spline.nknots = 20, spline.penalty = "2diff")),
  "splinesurv-adaptive" = function() bayesian(list(type = "spline", spline.adaptive = TRUE)),
  "coxme" = function() coxme(Surv(time, event) ~ w + f1 + (1 | id), d),
  "coxph" = function() coxph(Surv(time, event) ~ w + f1 + frailty(id, distribution = "gaussian"), d),
  "coxph-one" = function() coxph(Surv(time, event) ~ w + frailty(id, distribution = "gaussian"), d),
  "mgcv" = function() gam(t ~ s(x1) + s(x2) + w + s(g, bs = "re"), weights = e, family = cox.ph(), data = transform(d, g = factor(g)), method = "REML"),
  "gss-veteran" = function() sshzd(Surv(time, status) ~ time * performance + time * prior, data = transform(d, prior = factor(prior)), random = ~ 1 | celltype),
  "gss-bladder" = function() sshzd(Surv(gap, event) ~ gap * treatment + number, data = transform(d, id = factor(id)), random = ~ 1 | id),
  "blupsurv" = function() bivrec(Surv2(start, stop, delta, Delta) ~ z + cluster(centre) + id(subject), d, K1 = 0.25, K2 = 0.25, verbose = 0, dispest = "pearson")
)
took <- system.time(result <- fit())
if (package == "splinesurv") {
  write.csv(cbind(result$history$coefficients, result$history$frailty.spline.fvar)[-(1:2000), ], arguments[4], row.names = FALSE)
}
cat("\n", took[["user.self"]] + took[["sys.self"]], "\n")
