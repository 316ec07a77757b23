/* The stage x = start + τ dρ/dt, and its Jacobian. */

#include "rows.h"

void clip(const Rows *rows, double *x) { FOR_ROWS(x[i] = clipped(x[i]);) }

/* The residual, and the inverse of the Jacobian's diagonal. D is raised to its floor in place.
   Returns the integral of the square of the defect. */
double linearize(const Rows *rows, double tau, const double *x, const double *start,
                 const double *rate, const double *mass, const double *growth,
                 const double *diagonal, double floor, double *d, double *residual,
                 double *inverse) {
    const double frequency = 1 / tau;
    double sum[LANES] = {0};
    FOR_ROWS(
        const double defect = x[i] - start[i] - tau * rate[i], inertia = mass[i] * frequency;
        sum[l] += mass[i] * defect * defect;
        residual[i] = inertia * defect;
        d[i] = d[i] > floor ? d[i] : floor;
        inverse[i] = d[i] / (inertia - growth[i] * (1 - 2 * x[i]) + d[i] * diagonal[i]);
    )
    return added(sum);
}

/* From the change in Φ to the change in ρ. */
void correct(const Rows *rows, const double *change, const double *d, double *x) {
    FOR_ROWS(x[i] -= change[i] / d[i];)
}
