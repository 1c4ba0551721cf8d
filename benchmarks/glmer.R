# Times lme4::glmer on a CSV of A, cluster and covariates. Prints the seconds, and how the columns were scaled.
suppressMessages(library(lme4))
table <- read.csv(commandArgs(TRUE)[1])
covariates <- setdiff(names(table), c("A", "cluster"))
model <- reformulate(c(covariates, "(1 | cluster)"), "A")
control <- glmerControl(optimizer = "bobyqa", optCtrl = list(maxfun = 2e5))
seconds <- function(data) {
  fit <- function() suppressMessages(suppressWarnings(glmer(model, data, binomial, control = control)))
  median(replicate(3, system.time(fit())[["elapsed"]]))
}

# With columns a million times apart in scale, glmer is slow on some machines and stops with an error on others.
time <- tryCatch(seconds(table), error = function(error) NA)
scaling <- "as given"
if (is.na(time)) {
  table[covariates] <- scale(table[covariates])
  time <- seconds(table)
  scaling <- "standardised, since glmer fails on them as given"
}
cat(time, scaling, sep = "\n")
