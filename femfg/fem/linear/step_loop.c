/* The steps of a sweep. PETSc does the algebra; in Python, calling it would take longer than that.

   Its functions come as pointers, so this compiles without PETSc's headers. */

#include <stddef.h>
#include <stdint.h>

typedef void *Object;

typedef struct {
  int (*mult)(Object, Object, Object), (*mult_transpose)(Object, Object, Object);
  int (*solve)(Object, Object, Object), (*solve_transpose)(Object, Object, Object);
  int (*set_operators)(Object, Object, Object), (*copy)(Object, Object, int);
  int (*reason)(Object, int *), (*iterations)(Object, int64_t *);
  int (*get)(Object, double **), (*restore)(Object, double **), (*norm)(Object, int, double *);
  int (*scatter_begin)(Object, Object, Object, int, int), (*scatter_end)(Object, Object, Object, int, int);
} Petsc;

/* The matrix of a step and its solver. The solver has a `preconditioner` matrix that other steps
   share, or a `copy` of the matrix that they take turns in. A step that has `factors` needs no solver. */
typedef struct {
  Object matrix, solver, preconditioner, copy;
  double theta, tau;
  const double *factors, *impulse, *source, *held;
  double *stage;
} Step;

typedef struct {
  int64_t size, fixed_count, transpose, same_pattern, refinements, iterations, done;
  const int64_t *fixed;
  double rtol, round_off;
  Object mass, x, y, correction;
  /* M x at the current node; how far the last stage was from its guess; room for the rhs. */
  double *held, *surprise, *rhs;
  /* As `Elimination` has them. */
  void (*substitute)(const void *, const double *, int64_t, double *);
  const void *pattern;
  Object gather, whole;
  const int32_t *own;
  int64_t stable;
} Sweep;

enum { NOT_CONVERGED = -100, NOT_TRUE = -101, NORM_2 = 1, INSERT = 1, FORWARD = 0 };

#define CALL(call) do { int code = (call); if (code) return code; } while (0)
#define WITH(vector, array, loop)                                                              \
  do {                                                                                         \
    double *array;                                                                             \
    CALL(petsc->get(vector, &array));                                                          \
    for (int64_t i = 0; i < s->size; ++i) { loop; }                                            \
    CALL(petsc->restore(vector, &array));                                                      \
  } while (0)

/* x has its values on the exits. Elsewhere it is zero, or a `guess`: the old stage, which is likely
   to be wrong in the way that its neighbour was. */
static int start(const Petsc *petsc, Sweep *s, const Step *step, int guess)
{
  double *x;
  CALL(petsc->get(s->x, &x));
  for (int64_t i = 0; i < s->size; ++i)
    x[i] = guess ? step->stage[i] + s->surprise[i] : 0.0;
  for (int64_t i = 0; i < s->fixed_count; ++i)
    x[s->fixed[i]] = step->held ? step->held[i] : 0.0;
  return petsc->restore(s->x, &x);
}

static int clear_exits(const Petsc *petsc, Sweep *s)
{
  double *y;
  CALL(petsc->get(s->y, &y));
  for (int64_t i = 0; i < s->fixed_count; ++i)
    y[s->fixed[i]] = 0.0;
  return petsc->restore(s->y, &y);
}

/* y = rhs - A x, and zero on the exits. */
static int residual(const Petsc *petsc, Sweep *s, const Step *step)
{
  CALL((s->transpose ? petsc->mult_transpose : petsc->mult)(step->matrix, s->x, s->y));
  WITH(s->y, y, y[i] = s->rhs[i] - y[i]);
  return clear_exits(petsc, s);
}

/* Add to x the solution for the residual in y. */
static int correct(const Petsc *petsc, Sweep *s, const Step *step)
{
  int reason;
  int64_t iterations = 0;
  double *change;
  CALL((s->transpose ? petsc->solve_transpose : petsc->solve)(step->solver, s->y, s->correction));
  CALL(petsc->reason(step->solver, &reason));
  CALL(petsc->iterations(step->solver, &iterations));
  s->iterations += iterations;
  if (reason <= 0)
    return NOT_CONVERGED;
  CALL(petsc->get(s->correction, &change));
  WITH(s->x, x, x[i] += change[i]);
  return petsc->restore(s->correction, &change);
}

/* The same with the step's factors. Every rank solves for the whole vector. */
static int substitute(const Petsc *petsc, Sweep *s, const Step *step)
{
  double *whole;
  CALL(petsc->scatter_begin(s->gather, s->y, s->whole, INSERT, FORWARD));
  CALL(petsc->scatter_end(s->gather, s->y, s->whole, INSERT, FORWARD));
  CALL(petsc->get(s->whole, &whole));
  s->substitute(s->pattern, step->factors, s->transpose, whole);
  s->iterations += 1;
  WITH(s->x, x, x[i] += whole[s->own[i]]);
  return petsc->restore(s->whole, &whole);
}

/* Factors that are not `stable` are judged by the residual, and refine their answer if need be. */
static int solve_directly(const Petsc *petsc, Sweep *s, const Step *step)
{
  double first, now;
  CALL(start(petsc, s, step, 0));
  WITH(s->y, y, y[i] = s->rhs[i]);
  CALL(clear_exits(petsc, s));
  if (s->stable)
    return substitute(petsc, s, step);
  CALL(petsc->norm(s->y, NORM_2, &first));
  for (int k = 0; k < 3; ++k) {
    CALL(substitute(petsc, s, step));
    CALL(residual(petsc, s, step));
    CALL(petsc->norm(s->y, NORM_2, &now));
    if (now <= 1e-12 * first)
      break;
  }
  return 0;
}

/* With `refinements`, go on until the true residual has fallen, whatever the solver claims. */
static int solve(const Petsc *petsc, Sweep *s, const Step *step)
{
  double first, now, size;
  CALL(start(petsc, s, step, 1));
  if (step->copy)
    CALL(petsc->copy(step->matrix, step->copy, s->same_pattern));
  if (step->preconditioner)
    CALL(petsc->set_operators(step->solver, step->matrix, step->preconditioner));
  CALL(residual(petsc, s, step));
  if (!s->refinements)
    return correct(petsc, s, step);
  CALL(petsc->norm(s->y, NORM_2, &first));
  for (int64_t k = 0; k < s->refinements; ++k) {
    CALL(correct(petsc, s, step));
    CALL(residual(petsc, s, step));
    CALL(petsc->norm(s->y, NORM_2, &now));
    CALL(petsc->norm(s->x, NORM_2, &size));
    if (now <= s->rtol * first + s->round_off * size)
      return 0;
  }
  return NOT_TRUE;
}

/* Take the steps from `done` on. One that fails leaves no trace, so it can be tried again. */
int step_loop(const Petsc *petsc, Sweep *s, const Step *steps, int64_t count)
{
  for (; s->done < count; ++s->done) {
    const Step *step = steps + s->done;
    double *restrict held = s->held, *restrict rhs = s->rhs, *restrict stage = step->stage;
    double *restrict surprise = s->surprise;
    const double *impulse = step->impulse, rate = 1 / step->tau, lead = 1 / step->theta;

    for (int64_t i = 0; i < s->size; ++i)
      rhs[i] = rate * (held[i] + (impulse ? impulse[i] : 0)) + (step->source ? step->source[i] : 0);
    CALL((step->factors ? solve_directly : solve)(petsc, s, step));

    WITH(s->x, solved, surprise[i] = solved[i] - stage[i]; stage[i] = solved[i]);
    CALL(petsc->mult(s->mass, s->x, s->y));
    WITH(s->y, mass, held[i] = lead * mass[i]
                                  + (1 - lead) * (held[i] + (impulse ? impulse[i] : 0)));
  }
  return 0;
}
