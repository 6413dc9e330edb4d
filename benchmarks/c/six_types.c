/* The six-type system under balanced failure biasing, written by hand for this one model, with xoshiro256++.
 * A path starts with everything up, and ends when a type is gone or everything is up again. */
#include "xoshiro.h"

static const int COUNT[6] = {5, 4, 6, 3, 7, 5};
static const double FAILURE[6] = {2.5, 1, 5, 3, 1, 5}, REPAIR[6] = {1, 1.5, 1, 2, 1, 1.5};

void six_types(double eps, double rho, int64_t paths, const Generator *seed, double *restrict totals) {
    Generator g = *seed;
    int64_t steps = 0;
    for (int64_t path = 0; path < paths; path++) {
        int failed[6] = {0}, down = 0;
        double weight = 1;
        for (;;) {
            double failing = 0, repairing = 0, through[6];
            for (int i = 0; i < 6; i++) {
                failing += (COUNT[i] - failed[i]) * FAILURE[i];
                through[i] = repairing += (failed[i] > 0) * REPAIR[i];
            }
            double total = eps * failing + repairing, bias = down ? rho : 1, u = (next(&g) >> 11) * 0x1p-53;
            steps++;
            if (u < bias) {
                int i = (int)(u / bias * 6);
                weight *= (COUNT[i] - failed[i]) * FAILURE[i] * eps * 6 / (total * bias);
                down++;
                if (++failed[i] == COUNT[i]) { record(totals, weight); break; }
            } else {
                double point = (u - bias) / (1 - bias) * repairing;
                int i = 0;
                for (int j = 0; j < 5; j++) i += through[j] <= point;
                weight *= repairing / (total * (1 - bias));
                failed[i]--;
                if (--down == 0) break;
            }
        }
    }
    totals[0] = steps;
}
