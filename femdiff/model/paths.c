/* Shortest paths between neighbouring voxels. The arrays have a rim that no path enters. */

#include <stdint.h>

static inline double shorter(double own, double other, double limit) {
    return other < own && other <= limit ? other : own;
}

/* Shortens the paths to each `stale` row of voxels, in rising or falling order, and marks the rows
   around those that change. A move costs its `halves` times the sum of the slowness at its ends.
   Returns how many rows changed. */
int64_t sweep(const int64_t *shape, const double *halves, const double *slowness, double limit,
              int64_t rising, uint8_t *stale, double *costs, double *restrict best) {
    const int64_t width = shape[1], length = shape[2], rows = shape[0] * width;
    int64_t changed = 0;
    for (int64_t n = width; n < rows - width; n++) {
        const int64_t row = rising ? n : rows - 1 - n;
        if (!stale[row] || row % width == 0 || row % width == width - 1) continue;
        const double *slow = slowness + row * length;
        double *own = costs + row * length;
        for (int64_t k = 0; k < length; k++) best[k] = own[k];
        for (int move = 0; move < 27; move++) {
            const int64_t by = ((move / 9 - 1) * width + move / 3 % 3 - 1) * length + move % 3 - 1;
            const double half = halves[move];
            if (move / 3 == 4) continue;
            for (int64_t k = 1; k < length - 1; k++)
                best[k] = shorter(best[k], own[k + by] + half * (slow[k] + slow[k + by]), limit);
        }
        for (int64_t k = 1; k < length - 1; k++)
            best[k] = shorter(best[k], best[k - 1] + halves[12] * (slow[k] + slow[k - 1]), limit);
        for (int64_t k = length - 2; k > 0; k--)
            best[k] = shorter(best[k], best[k + 1] + halves[14] * (slow[k] + slow[k + 1]), limit);
        int64_t moved = 0;
        for (int64_t k = 0; k < length; k++) {
            moved |= best[k] < own[k];
            own[k] = best[k];
        }
        for (int side = 0; moved && side < 9; side++)
            stale[row + (side / 3 - 1) * width + side % 3 - 1] = 1;
        stale[row] = 0;
        changed += moved;
    }
    return changed;
}
