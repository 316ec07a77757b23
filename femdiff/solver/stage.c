/* The stage x = start + τ dρ/dt, and its Jacobian. Whatever sets x also leaves its Φ. */

#include "operator.h"

/* The start is a u + b v + c w, and the first guess that plus f v + g w, kept within [0, 1]. */
void begin(const Rows *rows, const KernelCoefficients *coefficients, const double *u,
           const double *v, const double *w, double a, double b, double c, double f, double g,
           double *start, double *x) {
    const KernelCoefficients e = *coefficients;
    FOR_ROWS(
        start[i] = a * u[i] + b * v[i] + c * w[i];
        x[i] = clipped(start[i] + f * v[i] + g * w[i]);
        e.potential[i] = polynomial(e.phi, x[i]);
    )
}

/* D of the chunk, which `given` holds if the law is no polynomial, and no less than a floor. */
#define DIFFUSIVITY(d)                                                    \
    double d[LANES];                                                      \
    if (e.is_polynomial) FOR_LANES(d[l] = polynomial(e.d, clipped(x[i]));) \
    else FOR_LANES(d[l] = given[i];)                                      \
    FOR_LANES(d[l] = d[l] > floor ? d[l] : floor;)

/* The inverse of the Jacobian's diagonal, and the residual times that. Unless the `rate` is
   `known`, a rough one serves. */
void linearize(const Rows *rows, const KernelCoefficients *coefficients, const double *given,
               double floor, const double *x, double tau, const double *start, int64_t known,
               const double *rate, const double *diagonal, double *scaled, double *inverse) {
    const KernelCoefficients e = *coefficients;
    const double frequency = 1 / tau;
    FOR_CHUNKS(
        double gain[LANES];
        if (known) FOR_LANES(gain[l] = e.mass[i] * rate[i];)
        else {
            GATHER(inflow, weights_f32, w * (e.potential[j] - e.potential[i]))
            FOR_LANES(gain[l] = inflow[l] + reaction(&e.arguments, i, x[i]);)
        }
        DIFFUSIVITY(d)
        FOR_LANES(
            const double inertia = e.mass[i] * frequency;
            const double residual = inertia * (x[i] - start[i]) - gain[l];
            const double slope = reaction_slope(&e.arguments, i, x[i]);
            inverse[i] = d[l] / (inertia - slope + d[l] * diagonal[i]);
            scaled[i] = inverse[i] * residual;
        )
    )
}

/* Take a change in Φ away from the density. */
void correct(const Rows *rows, const KernelCoefficients *coefficients, const double *given,
             double floor, const double *x, const double *change, double *out) {
    const KernelCoefficients e = *coefficients;
    FOR_CHUNKS(
        DIFFUSIVITY(d)
        FOR_LANES(out[i] -= change[i] / d[l]; e.potential[i] = potential_at(&e, out[i]);)
    )
}
