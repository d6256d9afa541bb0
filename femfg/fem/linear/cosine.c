/* Sums over the rows of an array, in which a row counts r times less for each row of distance.
   Each column has its own r, and each rank a slab of the rows. cosine.py defines `real`. */

#include <stdint.h>

#define COLUMNS _Pragma("GCC ivdep") for (int64_t k = 0; k < columns; ++k)

/* `ends` has two rows for each rank. `reach` says what each adds to this slab's first row, and
   then what each adds to its last. `carried` is room for two rows. */
typedef struct {
  int64_t rows, columns, rank, ranks;
  const real *r, *gain, *reach;
  real *values, *ends, *carried;
} Slab;

/* This rank's `ends`: the sum of its slab as seen from the first row, and from the last. */
void sum_at_ends(const Slab *slab)
{
  const int64_t rows = slab->rows, columns = slab->columns;
  const real *r = slab->r, *values = slab->values;
  real *first = slab->ends + 2 * columns * slab->rank, *last = first + columns;
  COLUMNS first[k] = last[k] = 0;
  for (int64_t i = 0; i < rows; ++i)
    COLUMNS {
      first[k] = values[(rows - 1 - i) * columns + k] + r[k] * first[k];
      last[k] = values[i * columns + k] + r[k] * last[k];
    }
}

/* Given the `ends` of all ranks, replace each row by the sum as seen from it, times `gain`. */
void sum_everywhere(const Slab *slab)
{
  const int64_t columns = slab->columns, size = slab->rows * columns, all = 2 * slab->ranks * columns;
  const real *r = slab->r, *gain = slab->gain, *reach = slab->reach, *ends = slab->ends;
  real *values = slab->values, *earlier = slab->carried, *later = earlier + columns;
  COLUMNS earlier[k] = later[k] = 0;
  for (int64_t i = 0; i < all; i += columns)
    COLUMNS {
      earlier[k] += reach[i + k] * ends[i + k];
      later[k] += reach[all + i + k] * ends[i + k];
    }
  /* First the sum s over a row and the earlier ones. */
  for (int64_t i = 0; i < size; i += columns)
    COLUMNS {
      values[i + k] += earlier[k];
      earlier[k] = r[k] * values[i + k];
    }
  /* The whole sum is then (1 - r²) s plus r times that of the next row. */
  COLUMNS later[k] += r[k] * earlier[k];
  for (int64_t i = size - columns; i >= 0; i -= columns)
    COLUMNS {
      const real sum = (1 - r[k]) * (1 + r[k]) * values[i + k] + later[k];
      values[i + k] = gain[k] * sum;
      later[k] = r[k] * sum;
    }
}
