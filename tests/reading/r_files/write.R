# Writes the files beside it, so that the tests read what R itself wrote: Rscript write.R
visits <- data.frame(
  day = as.Date("2024-01-01") + 0:11,
  site = factor(rep(c("north", "Liège"), 6)),
  a = c(1.5, NA, 3:12 / 2),
  b = c(NA, 5L, 2L, 9L, 1L, 7L, 3L, 3L, 8L, 0L, 4L, 6L),
  ok = rep(c(TRUE, FALSE, NA), 4),
  pain = factor(rep(c("wee", "fair", "big", NA), 3), c("wee", "fair", "big"), ordered = TRUE),
  row.names = paste0("r", 1:12)
)
saveRDS(visits, "frame.rds")
m <- matrix(c(3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8), 4, dimnames = list(1:4, c("x", "y", "z")))
saveRDS(m, "matrix_xz.rds", compress = "xz", version = 2)
saveRDS(m, "matrix_text.rds", ascii = TRUE)
tibble <- structure(
  list(
    at = as.POSIXct("2024-03-30 12:00", tz = "Europe/Berlin") + 86400 * 0:3,
    m = m, nested = list(1, 2:3, "a", NULL)
  ),
  class = c("tbl_df", "tbl", "data.frame"), row.names = c(NA, -4L)
)
f <- function() stop("never run")
sparse <- Matrix::Matrix(m * (m > 2), sparse = TRUE)
study <- list(counts = m, more = list(tibble = tibble), k = 3)
save(visits, f, sparse, study, file = "several.RData")
saveRDS(f, "function.rds")
saveRDS(1:2e9, "sequence.rds")
