# Writes testdata/expected/predict.tsv, risks.tsv and kaplan_meier.tsv from R's survival package.
# Run from the top of the project: Rscript tests/reference/predict.R

source("tests/reference/trial.R")

designs <- list(
  adjusted = Surv(months, died) ~ age + sex + site + PC1 + PC2,
  untied = Surv(years, died) ~ age + PC1,
  full = Surv(entry, months, died) ~ age + site + PC1 + strata(arm, sex),
  families = Surv(months, died) ~ age + sex + site + PC1 + PC2
)

judge <- function(name, held, fits) {
  outcome <- update(designs[[name]], if (name == "full") . ~ x + strata(arm, sex) else . ~ x)
  environment(outcome) <- environment()
  family <- if (name == "families") held$FID else seq_len(nrow(held))
  lapply(fits, function(risk) {
    held$x <- risk$high
    chisq <- switch(name,
      full = NA, # survdiff takes no delayed entry
      families = coxph(outcome, held, ties = "breslow", cluster = family)$rscore,
      survdiff(outcome, held)$chisq
    )
    held$x <- risk$score
    own <- concordance(outcome, held, reverse = TRUE, influence = 1)
    list(chisq = as.numeric(chisq), c = own$concordance, influence = rowsum(own$dfbeta, family))
  })
}

reference <- function(name) {
  formula <- designs[[name]]
  study <- people[complete.cases(people[all.vars(formula)]) & people$IID %in% ids, ]
  if (name == "full") study <- study[study$entry < study$months, ]
  train <- as.integer(sub("f", "", study$FID)) %% 3 > 0
  g <- copies[study$IID, 1:30]
  count <- colSums(g[train, ], na.rm = TRUE)
  g <- g[, pmin(count, 2 * colSums(!is.na(g[train, ])) - count) >= 5]
  g <- sweep(g, 2, colMeans(g[train, ], na.rm = TRUE))
  g[is.na(g)] <- 0
  pca <- prcomp(g[train, ])
  shares <- cumsum(pca$sdev^2) / sum(pca$sdev^2)
  used <- which(shares >= 0.95)[1]
  study$pcs <- g %*% pca$rotation[, 1:used]
  risks <- lapply(list(update(formula, ~ . + pcs), formula), function(model) {
    environment(model) <- environment()
    fit <- coxph(model, study[train, ], control = coxph.control(eps = 1e-11, toler.chol = 1e-13))
    score <- drop(model.matrix(fit, data = study) %*% coef(fit))
    score <- score - mean(score[train])
    list(score = score, high = score > median(score[train]))
  })
  judged <- judge(name, study[!train, ], lapply(risks, lapply, function(x) x[!train]))
  with <- judged[[1]]
  base <- judged[[2]]
  size <- function(x) sqrt(sum(x^2))
  list(
    data.frame(
      DESIGN = name, N_VARIANTS = ncol(g), N_PCS = used, EXPLAINED = shares[used], N_TRAIN = sum(train),
      N_EVENT_TEST = sum(study$died[!train]), N_HIGH = sum(risks[[1]]$high[!train]), CHISQ = with$chisq, C = with$c,
      SE_C = size(with$influence), CHISQ_BASE = base$chisq, C_BASE = base$c, SE_C_BASE = size(base$influence),
      C_GAIN = with$c - base$c, SE_GAIN = size(with$influence - base$influence)
    ),
    data.frame(DESIGN = name, IID = study$IID, RISK = risks[[1]]$score, RISK_BASE = risks[[2]]$score)[1:40, ]
  )
}

save <- function(table, name) {
  write.table(format(table, digits = 10, trim = TRUE), sprintf("testdata/expected/%s.tsv", name),
    sep = "\t", quote = FALSE, row.names = FALSE
  )
}
found <- lapply(names(designs), reference)
save(do.call(rbind, lapply(found, `[[`, 1)), "predict")
save(do.call(rbind, lapply(found, `[[`, 2)), "risks")

followed <- people[complete.cases(people[c("entry", "months", "died", "age")]) & people$entry < people$months, ]
curve <- function(name, outcome, weight = rep(1, nrow(followed))) {
  environment(outcome) <- environment()
  fit <- summary(survfit(outcome, followed, weights = weight, conf.type = "log-log", robust = FALSE))
  data.frame(DESIGN = name, TIME = fit$time, SURVIVAL = fit$surv, LOW = fit$lower, HIGH = fit$upper)
}
save(rbind(
  curve("plain", Surv(months, died) ~ 1),
  curve("entry", Surv(entry, months, died) ~ 1),
  curve("weights", Surv(entry, months, died) ~ 1, followed$age)
), "kaplan_meier")
