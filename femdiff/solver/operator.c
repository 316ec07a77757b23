/* The equation's rate, and sums of vectors, on the live nodes. */

#include "operator.h"

void potential(const Rows *rows, const KernelCoefficients *coefficients, const double *density) {
    const KernelCoefficients e = *coefficients;
    FOR_ROWS(e.potential[i] = potential_at(&e, density[i]);)
}

/* dρ/dt, once Φ is known. Gives the sum of R, and ∫ (ρ - start - τ dρ/dt)² off the
   fixed nodes, where `free` is zero. */
void rate(const Rows *rows, const KernelCoefficients *coefficients, const double *density,
          const double *start, double tau, const uint8_t *free, double *out, double *sums) {
    const KernelCoefficients e = *coefficients;
    double grown[LANES] = {0}, square[LANES] = {0};
    FOR_CHUNKS(
        GATHER(inflow, weights, w * (e.potential[j] - e.potential[i]))
        double is_free[LANES];
        for (int l = 0; l < lanes; l++) is_free[l] = free[first + l];
        FOR_LANES(
            const double growth = reaction(&e.arguments, i, density[i]);
            out[i] = (inflow[l] + growth) / e.mass[i];
            const double defect = density[i] - start[i] - tau * out[i];
            grown[l] += growth;
            square[l] += is_free[l] * e.mass[i] * defect * defect;
        )
    )
    sums[0] = added(grown);
    sums[1] = added(square);
}

void combine(const Rows *rows, double a, const double *w, double b, const double *x, double c,
             const double *y, double d, const double *z, double *out) {
    FOR_ROWS(out[i] = a * w[i] + b * x[i] + c * y[i] + d * z[i];)
}

double integral(const Rows *rows, const double *mass, const double *x) {
    double sum[LANES] = {0};
    FOR_ROWS(sum[l] += mass[i] * x[i];)
    return added(sum);
}

double highest(const Rows *rows, const double *x) {
    double most[LANES] = {0};
    FOR_ROWS(most[l] = x[i] > most[l] ? x[i] : most[l];)
    return greatest(most);
}

/* The integral of the square of a combination. */
double square(const Rows *rows, double a, const double *w, double b, const double *x, double c,
              const double *y, double d, const double *z, const double *mass) {
    double sum[LANES] = {0};
    FOR_ROWS(
        const double value = a * w[i] + b * x[i] + c * y[i] + d * z[i];
        sum[l] += mass[i] * value * value;
    )
    return added(sum);
}
