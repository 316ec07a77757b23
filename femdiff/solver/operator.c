/* The equation's rate, and sums of vectors, on the live nodes. */

#include "rows.h"

/* A polynomial of degree five on [0, 1], continued with the slopes `low` and `high`. */
void polynomial(const Rows *rows, const double *coefficients, double low, double high,
                const double *x, double *out) {
    double c[6];
    for (int k = 0; k < 6; k++) c[k] = coefficients[k];
    FOR_ROWS(
        const double y = clipped(x[i]), beyond = (x[i] < 0 ? low : high) * (x[i] - y);
        out[i] = c[0] + y * (c[1] + y * (c[2] + y * (c[3] + y * (c[4] + y * c[5])))) + beyond;
    )
}

/* M dρ/dt = -K Φ + R ρ (1 - ρ). Returns the sum of the growth. */
double rate(const Rows *rows, const double *density, const double *potential, const double *mass,
            const double *growth, double *out) {
    double grown[LANES] = {0};
    FOR_CHUNKS(
        GATHER(inflow, weights, w * (potential[j] - potential[i]))
        FOR_LANES(
            const double born = growth[i] * density[i] * (1 - density[i]);
            grown[l] += born;
            out[i] = (inflow[l] + born) / mass[i];
        )
    )
    return added(grown);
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
