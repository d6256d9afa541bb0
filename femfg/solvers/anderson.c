/* The two passes of Anderson mixing through its history, which is too large for the cache.
   anderson.py says what they compute. */

#include <stdint.h>

/* A chunk of each array stays in the cache. Sums are split so that they can be vectorised. */
enum { CHUNK = 1024, SPLIT = 16 };

static double dot(const float *a, const float *b, int64_t size)
{
  double parts[SPLIT] = {0}, sum = 0;
  int64_t i = 0;
  for (; i + SPLIT <= size; i += SPLIT)
    for (int k = 0; k < SPLIT; ++k)
      parts[k] += (double)a[i + k] * b[i + k];
  for (; i < size; ++i)
    sum += (double)a[i] * b[i];
  for (int k = 0; k < SPLIT; ++k)
    sum += parts[k];
  return sum;
}

/* Store the `residual`, with each row less its mean. The last of the `count` differences of
   `residuals` and of `images` comes as the previous residual and correction, and is completed.
   `products` receives those of each difference of residuals with the last, then with `residual`. */
void record(int64_t rows, int64_t size, const double *x, const double *image, double unit,
            double damping, int64_t count, float **residuals, float **images, const double *means,
            float *restrict residual, double *products)
{
  const double scale = 1 / unit;
  for (int64_t row = 0; row < rows; ++row)
    for (int64_t start = row * size; start < (row + 1) * size; start += CHUNK) {
      const int64_t end = start + CHUNK < (row + 1) * size ? start + CHUNK : (row + 1) * size;
      for (int64_t i = start; i < end; ++i)
        residual[i] = scale * (image[i] - x[i] - means[row]);
      if (!count)
        continue;
      float *restrict newest = residuals[count - 1], *restrict moved = images[count - 1];
      for (int64_t i = start; i < end; ++i) {
        newest[i] = residual[i] - newest[i];
        moved[i] += damping * scale * (image[i] - x[i]);
      }
      for (int64_t k = 0; k < count; ++k) {
        products[k] += dot(residuals[k] + start, newest + start, end - start);
        products[count + k] += dot(residuals[k] + start, residual + start, end - start);
      }
    }
}

/* The `correction` is minus the weighted sum of `images`. `mixed` is the damped step plus that. */
void mix(int64_t size, const double *x, const double *image, double unit, double damping,
         int64_t count, float **images, const double *weights, float *restrict correction,
         double *mixed)
{
  for (int64_t start = 0; start < size; start += CHUNK) {
    const int64_t end = start + CHUNK < size ? start + CHUNK : size;
    for (int64_t i = start; i < end; ++i)
      correction[i] = 0;
    for (int64_t k = 0; k < count; ++k) {
      const float weight = weights[k], *difference = images[k];
      for (int64_t i = start; i < end; ++i)
        correction[i] -= weight * difference[i];
    }
#pragma GCC ivdep /* `mixed` may be `x`. */
    for (int64_t i = start; i < end; ++i)
      mixed[i] = image[i] + (damping - 1) * (image[i] - x[i]) + unit * correction[i];
  }
}
