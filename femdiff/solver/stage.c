/* The stage x = start + τ dρ/dt, and its Jacobian. Whatever sets x also leaves its Φ, if the
   law is a polynomial. */

#include "operator.h"

/* The start is a u + b v + c w, and the first guess that plus f v + g w, kept within [0, 1]. */
void begin(const Rows *rows, const KernelCoefficients *coefficients, const double *u,
           const double *v, const double *w, double a, double b, double c, double f, double g,
           double *start, double *x) {
    const KernelCoefficients e = *coefficients;
    FOR_CHUNKS(
        FOR_LANES(
            start[i] = a * u[i] + b * v[i] + c * w[i];
            x[i] = clipped(start[i] + f * v[i] + g * w[i]);
        )
        if (!e.diffusivity) FOR_LANES(e.potential[i] = polynomial(e.phi, x[i]);)
    )
}

/* The inverse of the Jacobian's diagonal, and the residual times that. Unless the `rate` is
   `known`, a rough one serves. D counts as no less than a floor. */
void linearise(const Rows *rows, const KernelCoefficients *coefficients, double floor,
               const double *x, double tau, const double *start, int64_t known,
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
        DIFFUSIVITY(d, x)
        FOR_LANES(
            const double inertia = e.mass[i] * frequency, own = most(d[l], floor);
            const double residual = inertia * (x[i] - start[i]) - gain[l];
            const double slope = reaction_slope(&e.arguments, i, x[i]);
            const double pivot = own / (inertia - slope + own * diagonal[i]);
            inverse[i] = pivot;
            scaled[i] = pivot * residual;
        )
    )
}

/* Take a change in Φ away from the density. */
void correct(const Rows *rows, const KernelCoefficients *coefficients, double floor,
             const double *x, const double *change, double *out) {
    const KernelCoefficients e = *coefficients;
    FOR_CHUNKS(
        DIFFUSIVITY(d, x)
        FOR_LANES(out[i] -= change[i] / most(d[l], floor);)
        if (!e.diffusivity) FOR_LANES(e.potential[i] = potential_at(&e, out[i]);)
    )
}
