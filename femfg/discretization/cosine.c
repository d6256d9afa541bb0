/* Sums over the rows of an array, in which a row counts r times less for each row of distance.
   Each column has its own r. cosine.py defines `real`. */

#include <stdint.h>

#define COLUMNS for (int64_t k = 0; k < columns; ++k)

/* The sum as seen from the first row, and from the last. */
void sum_at_ends(int64_t rows, int64_t columns, const real *restrict r, const real *restrict values,
                 real *restrict ends)
{
  real *restrict first = ends, *restrict last = ends + columns;
  COLUMNS first[k] = last[k] = 0;
  for (int64_t i = 0; i < rows; ++i)
    COLUMNS {
      first[k] = values[(rows - 1 - i) * columns + k] + r[k] * first[k];
      last[k] = values[i * columns + k] + r[k] * last[k];
    }
}

/* The sum as seen from every row, times `gain`. `beyond` holds what earlier rows add to the first
   and later ones to the last, and is overwritten. */
void sum_everywhere(int64_t rows, int64_t columns, const real *restrict r,
                    const real *restrict values, real *restrict beyond, const real *restrict gain,
                    real *restrict sums)
{
  real *restrict earlier = beyond, *restrict later = beyond + columns;
  for (int64_t i = 0; i < rows * columns; i += columns)
    COLUMNS {
      sums[i + k] = earlier[k] + values[i + k];
      earlier[k] = r[k] * sums[i + k];
    }
  for (int64_t i = (rows - 1) * columns; i >= 0; i -= columns)
    COLUMNS {
      sums[i + k] = gain[k] * (sums[i + k] + later[k]);
      later[k] = r[k] * (later[k] + values[i + k]);
    }
}
