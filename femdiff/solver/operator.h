/* The equation M dρ/dt = -K Φ + R, at one node. generation.py writes `reaction`, which is R. */

#include "rows.h"

typedef struct {
    const double *mass;
    double *potential; /* Φ, with ghosts */
    const double *diffusivity; /* D if the law is no polynomial. Then tabulation.c fills both. */
    double d[6], phi[6];       /* in rising powers of ρ */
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

/* D at the densities x of the chunk. */
#define DIFFUSIVITY(d, x)                                  \
    double d[LANES];                                       \
    if (e.diffusivity) FOR_LANES(d[l] = e.diffusivity[i];) \
    else FOR_LANES(d[l] = polynomial(e.d, clipped(x[i]));)
