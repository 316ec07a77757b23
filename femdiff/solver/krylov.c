/* Iterations for A y = b, where A is K with another diagonal. That is given by its `inverse`,
   which is zero on the fixed nodes, and b is given `scaled` by that. */

#include "rows.h"

/* One step from the iterates `size` y and `older` before. If `watched`, returns the square of the
   residual of the former. */
double chebyshev(const Rows *rows, double scale, double omega, int64_t watched,
                 const double *inverse, const double *scaled, double size, const double *y,
                 double older, const double *before, double *out) {
    double sum[LANES] = {0};
    FOR_CHUNKS(
        GATHER(coupled, weights_f32, w * y[j])
        FOR_LANES(
            const double old = older * before[i];
            coupled[l] = scaled[i] + size * (inverse[i] * coupled[l] - y[i]);
            out[i] = old + omega * (size * y[i] - old + scale * coupled[l]);
        )
        if (watched) FOR_LANES(
            const double residual = inverse[i] ? coupled[l] / inverse[i] : 0;
            sum[l] += residual * residual;
        )
    )
    return added(sum);
}

/* p ← size z + keep p. */
void axpby(const Rows *rows, double size, const double *z, double keep, double *p) {
    FOR_ROWS(p[i] = size * z[i] + (keep ? keep * p[i] : 0);)
}

/* q ← inverse A p. Returns p · A p. */
double apply(const Rows *rows, const double *inverse, const double *p, double *q) {
    double sum[LANES] = {0};
    FOR_CHUNKS(
        GATHER(coupled, weights_f32, w * p[j])
        FOR_LANES(
            q[i] = p[i] - inverse[i] * coupled[l];
            sum[l] += inverse[i] ? p[i] * q[i] / inverse[i] : 0;
        )
    )
    return added(sum);
}

/* Move y along p, and the scaled residual z with it. */
void descend(const Rows *rows, double length, const double *p, const double *q, double keep,
             double *y, double *z) {
    FOR_ROWS(y[i] = (keep ? y[i] : 0) + length * p[i]; z[i] -= length * q[i];)
}

/* r · r and r · z, for the residual r. */
void squares(const Rows *rows, const double *inverse, const double *z, double *out) {
    double plain[LANES] = {0}, scaled[LANES] = {0};
    FOR_ROWS(
        const double r = inverse[i] ? z[i] / inverse[i] : 0;
        plain[l] += r * r;
        scaled[l] += r * z[i];
    )
    out[0] = added(plain);
    out[1] = added(scaled);
}
