/* y = A x or its transpose, for several matrices that have one pattern. y must be zero. */

#include <stdint.h>

/* So many matrices share a pass through the pattern. */
enum { TOGETHER = 4 };

static inline __attribute__((always_inline)) void
some(int count, int64_t size, const int32_t *starts, const int32_t *columns, int64_t transpose,
     const double *entries, const double *x, double *restrict y)
{
  const int64_t width = starts[size];
  for (int64_t i = 0; i < size; ++i) {
    double own[TOGETHER];
    for (int n = 0; n < count; ++n)
      own[n] = transpose ? x[n * size + i] : 0;
    for (int32_t p = starts[i]; p < starts[i + 1]; ++p)
      for (int n = 0; n < count; ++n)
        if (transpose)
          y[n * size + columns[p]] += entries[n * width + p] * own[n];
        else
          own[n] += entries[n * width + p] * x[n * size + columns[p]];
    for (int n = 0; !transpose && n < count; ++n)
      y[n * size + i] = own[n];
  }
}

void products(int64_t count, int64_t size, const int32_t *starts, const int32_t *columns,
              int64_t transpose, const double *entries, const double *x, double *y)
{
  for (int64_t n = 0; n < count; n += count - n < TOGETHER ? 1 : TOGETHER) {
    const double *own = entries + n * starts[size];
    if (count - n < TOGETHER)
      some(1, size, starts, columns, transpose, own, x + n * size, y + n * size);
    else if (transpose)
      some(TOGETHER, size, starts, columns, 1, own, x + n * size, y + n * size);
    else
      some(TOGETHER, size, starts, columns, 0, own, x + n * size, y + n * size);
  }
}
