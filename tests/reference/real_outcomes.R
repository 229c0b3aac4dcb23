# Exports real outcomes and covariates from R's survival package, for `make verify`.
# Usage: Rscript tests/reference/real_outcomes.R FOLDER
# The data are those of the studies that the package credits, and validation.md names them. None is kept in the project.
library(survival)

studies <- list(
  pbc = with(pbc, data.frame(time, event = status == 2, age, edema, log(bili), log(albumin), log(protime))),
  veteran = with(veteran, data.frame(time, event = status == 1, karno, age, trt)),
  lung = with(lung, data.frame(time, event = status == 2, age, sex, ph.ecog)),
  colon = with(subset(colon, etype == 2), data.frame(time, event = status == 1, age, nodes, extent, rx == "Lev+5FU")),
  mgus2 = with(mgus2, data.frame(time = futime, event = death == 1, age, sex == "F", hgb, creat)),
  rotterdam = with(rotterdam, data.frame(time = rtime, event = recur == 1, age, nodes, grade, pgr)),
  flchain = with(flchain, data.frame(time = futime, event = death == 1, age, sex == "F", kappa, lambda))
)

folder <- commandArgs(trailingOnly = TRUE)[1]
for (name in names(studies)) {
  people <- data.matrix(na.omit(studies[[name]]))
  write.table(people, file.path(folder, paste0(name, ".tsv")), sep = "\t", row.names = FALSE, col.names = FALSE)
}
