/* The transpose of the equation's Jacobian, for adjoint.py. z has ghosts. */

#include "operator.h"

/* The sum of z R, for other `arguments` than the operator's. */
double weighted_reaction(const Rows *rows, const Arguments *arguments, const double *x,
                         const double *z) {
    const Arguments a = *arguments;
    double sum[LANES] = {0};
    FOR_ROWS(sum[l] += z[i] * reaction(&a, i, x[i]);)
    return added(sum);
}

/* At the density x: flow = -K z, and back = D flow + z dR/dρ. For M z - τ back = rhs, also the
   `inverse` and the `scaled` residual that krylov.c takes. The sums are of z R, of flow x^k for
   k = 1 to 5, and then the squares of the residual and of rhs, each over M. */
void transposed(const Rows *rows, const KernelCoefficients *coefficients,
                const double *x, const double *z, double tau, const double *rhs,
                const double *diagonal, double *flow, double *back, double *inverse, double *scaled,
                double *sums) {
    const KernelCoefficients e = *coefficients;
    double sum[8][LANES] = {0};
    FOR_CHUNKS(
        GATHER(inflow, weights, w * (z[j] - z[i]))
        DIFFUSIVITY(d, x)
        FOR_LANES(
            const double u = x[i], moment = inflow[l] * u;
            const double slope = reaction_slope(&e.arguments, i, u);
            const double pulled = d[l] * inflow[l] + slope * z[i];
            const double residual = rhs[i] - e.mass[i] * z[i] + tau * pulled;
            const double pivot = 1 / (e.mass[i] + tau * (d[l] * diagonal[i] - slope));
            flow[i] = inflow[l];
            back[i] = pulled;
            inverse[i] = tau * d[l] * pivot;
            scaled[i] = residual * pivot;
            sum[0][l] += z[i] * reaction(&e.arguments, i, u);
            sum[1][l] += moment;
            sum[2][l] += moment * u;
            sum[3][l] += moment * u * u;
            sum[4][l] += moment * u * u * u;
            sum[5][l] += moment * u * u * u * u;
            const double lightness = 1 / e.mass[i];
            sum[6][l] += residual * residual * lightness;
            sum[7][l] += rhs[i] * rhs[i] * lightness;
        )
    )
    for (int k = 0; k < 8; k++) sums[k] = added(sum[k]);
}
