/* The equation M dρ/dt = -K Φ + R, at one node. generation.py writes `reaction`, which is R. */

#include "rows.h"

typedef struct {
    const double *mass;
    double *potential; /* Φ, with ghosts */
    /* Coefficients in rising powers of ρ. Python evaluates a law that is no polynomial. */
    int64_t is_polynomial;
    double d[6], phi[6];
    Arguments arguments;
} KernelCoefficients;

static inline double polynomial(const double *c, double x) {
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))));
}

/* Continued linearly outside [0, 1]. */
static inline double potential_at(const KernelCoefficients *e, double density) {
    const double within = clipped(density), slope = density < 0 ? e->d[0] : polynomial(e->d, 1);
    return polynomial(e->phi, within) + slope * (density - within);
}
