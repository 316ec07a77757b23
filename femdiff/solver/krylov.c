/* Iterations for A y = b, where A is K with another diagonal. That is given by its `inverse`,
   which is zero on the fixed nodes. */

#include "rows.h"

/* p ← scale inverse b + keep p. */
void precondition(const Rows *rows, double scale, const double *inverse, const double *b,
                  double keep, double *p) {
    FOR_ROWS(p[i] = scale * inverse[i] * b[i] + (keep ? keep * p[i] : 0);)
}

/* The next iterate takes the place of the one `before`, which the first step lacks.
   If `watched`, returns the square of y's residual. */
double chebyshev(const Rows *rows, double scale, double omega, int64_t is_first, int64_t watched,
                 const double *inverse, const double *b, const double *y, double *before) {
    double sum[LANES] = {0};
    FOR_CHUNKS(
        GATHER(coupled, rough, w * y[j])
        FOR_LANES(
            const double old = is_first ? 0 : before[i];
            coupled[l] = inverse[i] * (b[i] + coupled[l]) - y[i];
            before[i] = old + omega * (y[i] - old + scale * coupled[l]);
        )
        if (watched) FOR_LANES(
            const double residual = inverse[i] ? coupled[l] / inverse[i] : 0;
            sum[l] += residual * residual;
        )
    )
    return added(sum);
}

/* q ← A p. Returns p · q. */
double apply(const Rows *rows, const double *inverse, const double *p, double *q) {
    double sum[LANES] = {0};
    FOR_CHUNKS(
        GATHER(coupled, rough, w * p[j])
        FOR_LANES(
            q[i] = inverse[i] ? p[i] / inverse[i] - coupled[l] : 0;
            sum[l] += p[i] * q[i];
        )
    )
    return added(sum);
}

/* Move y along p, and the residual r with it. */
void descend(const Rows *rows, double length, const double *p, const double *q, double keep,
             double *y, double *r) {
    FOR_ROWS(y[i] = (keep ? y[i] : 0) + length * p[i]; r[i] -= length * q[i];)
}

/* r · r, and r · inverse r. */
void squares(const Rows *rows, const double *inverse, const double *r, double *out) {
    double plain[LANES] = {0}, scaled[LANES] = {0};
    FOR_ROWS(plain[l] += r[i] * r[i]; scaled[l] += r[i] * inverse[i] * r[i];)
    out[0] = added(plain);
    out[1] = added(scaled);
}
