# Simulates testdata/trial.*: 403 people and 80 variants, with ties, delayed entry, gaps and awkward variants.
# Run from the top of the project: Rscript tests/reference/make_trial.R

set.seed(20)
n <- 403
m <- 80
ids <- sprintf("%03d", seq_len(n))
families <- paste0("f", (seq_len(n) + 1) %/% 2)

frequency <- c(runif(50, 0.05, 0.95), exp(runif(m - 50, log(0.003), log(0.03))))
genotypes <- sapply(frequency, function(q) rbinom(n, 2, q))
colnames(genotypes) <- paste0("v", seq_len(m))

people <- data.frame(
  FID = families, IID = ids,
  age = round(rnorm(n, 55, 10)), sex = sample(c("F", "M"), n, TRUE),
  site = sample(c("Bern", "Cork", "Graz"), n, TRUE), arm = sample(1:2, n, TRUE),
  PC1 = round(0.3 * genotypes[, 2] + rnorm(n), 4), PC2 = round(rnorm(n), 4)
)
hazard <- with(people, exp(0.04 * (age - 55) + 0.5 * (site == "Cork") + 0.3 * PC1)) * 2^genotypes[, 1]
onset <- (rexp(n) / hazard)^ifelse(people$arm == 1, 0.7, 1.1)
end <- runif(n, 0, 0.8) / (1 + 2 * genotypes[, 3])  # v3 predicts the length of follow-up
people$years <- round(10 * pmin(onset, end), 6)
people$months <- ceiling(12 * people$years)
people$died <- as.integer(onset <= end)
people$entry <- ifelse(runif(n) < 0.6, floor(runif(n) * people$months), 0)
people$cause <- ifelse(people$died == 1, sample(c("cancer", "heart"), n, TRUE), "alive")
people$clinic <- ifelse(people$died == 0 & runif(n) < 0.1, "annex", sample(c("main", "west"), n, TRUE))
people$born <- 2010 - people$age
people$born2 <- people$born^2

carried_by <- function(who) as.integer(seq_len(n) %in% who)
genotypes[, 79] <- carried_by(sample(which(people$died == 0 & people$months > 12), 25))  # no carrier dies
genotypes[, 80] <- carried_by(order(people$years + 100 * (1 - people$died))[1])  # the first death alone
gaps <- matrix(runif(n * m) < rep(c(rep(c(0, 0.01, 0.2), 26), 0, 0), each = n), n)
genotypes[gaps] <- NA
people$age[c(5, 77)] <- NA
people$died[140] <- NA

# Four calls a byte, the first in the low bits. The padding is a heterozygote, which no reader may count.
codes <- rbind(ifelse(is.na(genotypes), 1, c(3, 2, 0)[genotypes + 1]), 2)
bytes <- 4^(0:3) %*% matrix(codes, nrow = 4)
writeBin(as.raw(c(108, 27, 1, bytes)), "testdata/trial.bed")
writeLines(paste(families, ids, 0, 0, 0, -9), "testdata/trial.fam")
chromosome <- rep(c(1, 2, 7, 22), each = m / 4)
writeLines(paste(chromosome, colnames(genotypes), 0, 1000L * seq_len(m), "A", "C", sep = "\t"), "testdata/trial.bim")
write.table(people[sample(n, n - 4), ], "testdata/trial.pheno", sep = "\t", quote = FALSE, row.names = FALSE)
