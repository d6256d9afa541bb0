/* y = A x for many vectors x. Each row of x and y holds `count` entries, one of each vector. */

#include <stdint.h>

typedef double lanes __attribute__((vector_size(32), aligned(8), may_alias));
/* The sums for so many vectors stay in the registers. */
enum { LANES = 4, HELD = 8 };

static inline __attribute__((always_inline)) void
some(int held, int32_t length, const int32_t *columns, const double *entries, int64_t count,
     const double *x, double *y)
{
  lanes sums[HELD] = {0};
  for (int32_t p = 0; p < length; ++p)
    for (int h = 0; h < held; ++h)
      sums[h] += entries[p] * ((const lanes *)(x + count * columns[p]))[h];
  for (int h = 0; h < held; ++h)
    ((lanes *)y)[h] = sums[h];
}

void multiply(int64_t rows, const int32_t *starts, const int32_t *columns, const double *entries,
              int64_t count, const double *x, double *y)
{
  for (int64_t i = 0; i < rows; ++i, y += count) {
    const int32_t first = starts[i], length = starts[i + 1] - first;
    int64_t k = 0;
    for (; k + HELD * LANES <= count; k += HELD * LANES)
      some(HELD, length, columns + first, entries + first, count, x + k, y + k);
    for (; k + LANES <= count; k += LANES)
      some(1, length, columns + first, entries + first, count, x + k, y + k);
    for (; k < count; ++k) {
      double sum = 0;
      for (int32_t p = first; p < first + length; ++p)
        sum += entries[p] * x[count * columns[p] + k];
      y[k] = sum;
    }
  }
}
