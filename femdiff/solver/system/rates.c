/* A system's rate, its Jacobian, and sweeps with that, on the live nodes. */

#include "system.h"

/* A block on each node, in chunks; and minus each pair's entry on each edge, in the rows' layout. */
typedef struct {
    ENTRY *blocks, *couplings;
} Jacobian;

#define BLOCK(f, g) blocks[(first * FIELDS + LANES * f) * FIELDS + LANES * g + l]
#define COUPLING(pair) couplings[LANES * (PAIRS * k + pair) + l]

/* du/dt. Gives each source's sum, and each field's ∫ (u - start - τ du/dt)² where it is free. */
void rate(const Rows *rows, const System *s, const double *restrict u, const double *start,
          double tau, double *restrict out, double *sums, double *defects) {
    UNPACK
    double squares[FIELDS][LANES] = {0};
    FOR_CHUNKS(
        GAIN(, )
        double lightness[LANES];
        FOR_LANES(lightness[l] = 1 / mass[i];)
        FOR_FIELDS(
            const double speed = out[AT] = gain[f][l] * lightness[l];
            const double defect = u[AT] - start[AT] - tau * speed;
            squares[f][l] += free[AT] * mass[i] * defect * defect;
        )
    )
    add_lanes(SOURCE_COUNT, brought, sums);
    add_lanes(FIELDS, squares, defects);
}

/* In place, by Gauss and Jordan. The mass on the diagonal makes pivoting needless. */
static inline void invert(double block[FIELDS][FIELDS][LANES], const int lanes) {
    const int64_t first = 0;
    for (int p = 0; p < FIELDS; p++) {
        double factor[LANES];
        FOR_LANES(factor[l] = 1 / block[p][p][l]; block[p][p][l] = 1;)
        FOR_FIELDS(block[p][f][l] *= factor[l];)
        for (int g = 0; g < FIELDS; g++) {
            if (g == p) continue;
            FOR_LANES(factor[l] = block[g][p][l]; block[g][p][l] = 0;)
            FOR_FIELDS(block[g][f][l] -= factor[l] * block[p][f][l];)
        }
    }
}

/* The Jacobian and the residual of M (u - start) / τ = gain. For the sweeps, the blocks are
   `inverted` and the residual is multiplied by them. They then ignore the fixed unknowns' rows. */
void linearise(const Rows *rows, const System *s, const double *restrict u, const double *start,
               double tau, int64_t inverted, const Jacobian *jacobian, double *restrict out) {
    UNPACK
    ENTRY *restrict blocks = jacobian->blocks, *restrict couplings = jacobian->couplings;
    const double frequency = 1 / tau;
    FOR_CHUNKS(
        double block[FIELDS][FIELDS][LANES] = {0}, is_free[FIELDS][LANES];
        GAIN(FLUX_SLOPES, SOURCE_SLOPES)
        FOR_FIELDS(
            is_free[f][l] = free[AT];
            block[f][f][l] += mass[i] * frequency;
            gain[f][l] = is_free[f][l] * (mass[i] * frequency * (u[AT] - start[AT]) - gain[f][l]);
        )
        for (int g = 0; g < FIELDS; g++)
            FOR_FIELDS(block[f][g][l] = is_free[f][l] ? block[f][g][l] : f == g;)
        if (inverted) {
            double scaled[FIELDS][LANES] = {0};
            invert(block, lanes);
            for (int g = 0; g < FIELDS; g++) FOR_FIELDS(
                BLOCK(f, g) = block[f][g][l] * is_free[g][l];
                scaled[f][l] += block[f][g][l] * gain[g][l];
            )
            FOR_FIELDS(out[AT] = scaled[f][l];)
        } else {
            for (int g = 0; g < FIELDS; g++) FOR_FIELDS(BLOCK(f, g) = block[f][g][l];)
            FOR_FIELDS(out[AT] = gain[f][l];)
        }
    )
}

/* The three loops of ../krylov.c that Chebyshev's iteration needs, with blocks for its diagonal. */

double chebyshev(const Rows *rows, double scale, double omega, int64_t watched,
                 const Jacobian *jacobian, const double *scaled, double size, const double *y,
                 double older, const double *before, double *out) {
    const ENTRY *restrict blocks = jacobian->blocks, *restrict couplings = jacobian->couplings;
    double sum[LANES] = {0};
    FOR_CHUNKS(
        double coupled[FIELDS][LANES] = {0}, moved[FIELDS][LANES] = {0};
        FOR_COUPLINGS(COUPLINGS)
        for (int g = 0; g < FIELDS; g++) FOR_FIELDS(moved[f][l] += BLOCK(f, g) * coupled[g][l];)
        FOR_FIELDS(
            const double old = older * before[AT];
            const double residual = scaled[AT] + size * (moved[f][l] - y[AT]);
            out[AT] = old + omega * (size * y[AT] - old + scale * residual);
            sum[l] += residual * residual;
        )
    )
    return added(sum);
}

void axpby(const Rows *rows, double size, const double *z, double keep, double *p) {
    FOR_CHUNKS(FOR_FIELDS(p[AT] = size * z[AT] + (keep ? keep * p[AT] : 0);))
}

void squares(const Rows *rows, const Jacobian *jacobian, const double *z, double *out) {
    double sum[LANES] = {0};
    FOR_CHUNKS(FOR_FIELDS(sum[l] += z[AT] * z[AT];))
    out[0] = out[1] = added(sum);
}
