# Simulates the inputs. They are rounded and stored, so that R and Python read the same numbers.
set.seed(1)
n <- 150
x <- matrix(rnorm(n * 6), n) %*% chol(0.5^abs(outer(1:6, 1:6, "-")))
off <- rnorm(n, 0, 0.2)
eta <- drop(x %*% c(0.9, -0.6, 0, 0, 0.4, 0)) + off
x <- sweep(sweep(x, 2, c(1, 0, -2, 0.5, 0, 3), "+"), 2, c(1, 4, 0.5, 2, 1, 0.3), "*")
colnames(x) <- paste0("x", 1:6)
mu <- exp(0.5 + eta / 2)
trials <- sample(2:9, n, TRUE)
successes <- rbinom(n, trials, plogis(eta))
death <- rexp(n, exp(eta))
censor <- rexp(n, 0.4)
stop <- ceiling(10 * pmin(death, censor))  # whole numbers, so that times and entries tie
tall <- data.frame(
  x, off, w = runif(n, 0.5, 3), id = sample(30, n, TRUE), site = sample(3, n, TRUE),
  fold = sample(rep(1:5, c(20, 25, 30, 35, 40))),
  gaussian = 2 + eta + rnorm(n) * (1 + abs(eta) / 2), binomial = rbinom(n, 1, plogis(eta)),
  poisson = rpois(n, mu), counts = rnbinom(n, mu = 2 * mu, size = 2),
  gamma = mu * rgamma(n, 5, 5), heavy = 2 + eta + rt(n, 2),
  successes, failures = trials - successes,
  start = floor(stop * runif(n, 0, 0.8)), stop, event = as.integer(death <= censor)
)
write.csv(round(tall, 4), "tall.csv", row.names = FALSE, quote = FALSE)

n <- 40
x <- matrix(rnorm(n * 60), n) + rnorm(n) / 2
colnames(x) <- paste0("x", 1:60)
eta <- drop(x[, 1:3] %*% c(1.2, -1, 0.8))
wide <- data.frame(
  x, gaussian = eta + rnorm(n), binomial = rbinom(n, 1, plogis(eta)),
  poisson = rpois(n, exp(eta / 2)), stop = ceiling(10 * rexp(n, exp(eta))), event = rbinom(n, 1, 0.8)
)
write.csv(round(wide, 2), "wide.csv", row.names = FALSE, quote = FALSE)
