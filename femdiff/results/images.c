/* A function that is linear in each tetrahedron, at the points with whole coordinates. */

#include <math.h>
#include <stdint.h>
#include <string.h>

static inline int64_t bits(float value) {
    int32_t found;
    memcpy(&found, &value, sizeof found);
    return found;
}

/* A point up to `margin` outside a tetrahedron, in its barycentric coordinates, is moved onto it.
   Its entry holds that distance above its value, so the least entry is the nearest cell's. */
void paint(int64_t count, const double *corners, const double *values, double margin,
           const int64_t *shape, int64_t *entries) {
    for (int64_t t = 0; t < count; t++) {
        const double *p = corners + 12 * t, *v = values + 4 * t;
        double e[3][3], slope[3][3];
        int64_t first[3], last[3];
        for (int a = 0; a < 3; a++) {
            double low = p[a], high = p[a];
            for (int k = 0; k < 3; k++) {
                const double x = p[3 * k + 3 + a];
                e[k][a] = x - p[a];
                low = x < low ? x : low;
                high = x > high ? x : high;
            }
            first[a] = fmax(ceil(low - margin * (high - low)), 0);
            last[a] = fmin(floor(high + margin * (high - low)), shape[a] - 1);
        }
        for (int k = 0; k < 3; k++)
            for (int a = 0; a < 3; a++) {
                const double *u = e[(k + 1) % 3], *w = e[(k + 2) % 3];
                slope[k][a] = u[(a + 1) % 3] * w[(a + 2) % 3] - u[(a + 2) % 3] * w[(a + 1) % 3];
            }
        const double volume = slope[0][0] * e[0][0] + slope[0][1] * e[0][1] + slope[0][2] * e[0][2];
        if (volume == 0) continue;
        for (int k = 0; k < 9; k++) slope[k / 3][k % 3] /= volume;
        for (int64_t x = first[0]; x <= last[0]; x++)
            for (int64_t y = first[1]; y <= last[1]; y++)
                for (int64_t z = first[2]; z <= last[2]; z++) {
                    double b[4] = {1}, least = 0, sum = 0, value = 0;
                    for (int k = 0; k < 3; k++)
                        b[0] -= b[k + 1] = slope[k][0] * (x - p[0]) + slope[k][1] * (y - p[1]) +
                                           slope[k][2] * (z - p[2]);
                    for (int k = 0; k < 4; k++) least = b[k] < least ? b[k] : least;
                    if (least < -margin) continue;
                    for (int k = 0; k < 4; k++) {
                        sum += b[k] = b[k] > 0 ? b[k] : 0;
                        value += b[k] * v[k];
                    }
                    const int64_t entry = bits(fabs(least)) << 32 | bits(fabs(value / sum));
                    int64_t *place = entries + (x * shape[1] + y) * shape[2] + z;
                    *place = entry < *place ? entry : *place;
                }
    }
}
