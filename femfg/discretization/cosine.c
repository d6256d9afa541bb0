/* Solve (1 - r S)(1 - r / S) z = values along the first axis, in place, where S shifts by a row.
   Each column has its own r. The rows are periodic, or mirrored in the first and in the last.
   cosine.py defines `real`. */

#include <stdint.h>

#define COLUMNS for (int64_t k = 0; k < columns; ++k)

/* `wrap` is 1/(1 - r^period), and `sum` is room for a row. */
void solve_rows(int64_t rows, int64_t columns, int64_t periodic, const real *restrict r,
                const real *restrict wrap, real *restrict values, real *restrict sum)
{
  real *last = values + (rows - 1) * columns;
  /* Each recurrence starts from its sum over all earlier periods. */
  COLUMNS sum[k] = 0;
  for (int64_t i = 0; i < (periodic ? rows : 2 * rows - 2); ++i) {
    const real *row = values + (i < rows ? i : 2 * rows - 2 - i) * columns;
    COLUMNS sum[k] = row[k] + r[k] * sum[k];
  }
  COLUMNS values[k] += r[k] * wrap[k] * sum[k];
  for (real *row = values + columns; row < last + columns; row += columns)
    COLUMNS row[k] += r[k] * row[k - columns];

  if (periodic) {
    COLUMNS sum[k] = 0;
    for (int64_t i = rows - 1; i >= 0; --i)
      COLUMNS sum[k] = values[i * columns + k] + r[k] * sum[k];
    COLUMNS last[k] += r[k] * wrap[k] * sum[k];
  } else {
    COLUMNS last[k] = (last[k] + r[k] * last[k - columns]) / ((1 - r[k]) * (1 + r[k]));
  }
  for (int64_t i = rows - 2; i >= 0; --i)
    COLUMNS values[i * columns + k] += r[k] * values[(i + 1) * columns + k];
}
