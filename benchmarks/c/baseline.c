/* Table-driven importance sampling of a chain, one path after another, with xoshiro256++.
 * There are two ways to pick a transition, and the benchmark takes the faster on each chain.
 * A state is the index of its row's first entry; a negative one ends the path (-1 is a hit).
 * Each call runs on one core; the benchmark calls from one thread for each core. */
#include "xoshiro.h"

typedef struct { uint64_t limit; double ratio; int64_t successor; } Entry;

/* Scan the row's cumulative probabilities. */
void by_search(const Entry *restrict table, int64_t degree, int64_t paths, const Generator *seed,
               double *restrict totals) {
    (void)degree;
    Generator g = *seed;
    int64_t steps = 0;
    for (int64_t path = 0; path < paths; path++) {
        int64_t state = 0;
        double weight = 1;
        do {
            uint64_t bits = next(&g);
            const Entry *entry = table + state;
            entry += bits > entry->limit; /* no branch for the first choice */
            while (bits > entry->limit) entry++;
            weight *= entry->ratio;
            state = entry->successor;
            steps++;
        } while (state >= 0);
        if (state == -1) record(totals, weight);
    }
    totals[0] = steps;
}

typedef struct { uint64_t limit; double ratio[2]; int32_t successor[2], degree[2]; } Column;

/* Walker's alias method: no branch but the path's end. `degree` is that of the first row. */
void by_alias(const Column *restrict table, int64_t first_degree, int64_t paths, const Generator *seed,
              double *restrict totals) {
    Generator g = *seed;
    int64_t steps = 0;
    for (int64_t path = 0; path < paths; path++) {
        int64_t state = 0;
        uint64_t degree = first_degree;
        double weight = 1;
        do {
            unsigned __int128 scaled = (unsigned __int128)next(&g) * degree;
            const Column *column = table + state + (uint64_t)(scaled >> 64);
            int side = (uint64_t)scaled > column->limit;
            weight *= column->ratio[side];
            state = column->successor[side];
            degree = column->degree[side];
            steps++;
        } while (state >= 0);
        if (state == -1) record(totals, weight);
    }
    totals[0] = steps;
}
