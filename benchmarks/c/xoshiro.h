/* What the C baselines share: Blackman and Vigna's xoshiro256++, and the tally of hits. */
#include <stdint.h>

typedef struct { uint64_t s[4]; } Generator;

static inline uint64_t rotate(uint64_t x, int bits) { return (x << bits) | (x >> (64 - bits)); }

static inline uint64_t next(Generator *g) {
    uint64_t *s = g->s, result = rotate(s[0] + s[3], 23) + s[0], shifted = s[1] << 17;
    s[2] ^= s[0]; s[3] ^= s[1]; s[1] ^= s[2]; s[0] ^= s[3];
    s[2] ^= shifted; s[3] = rotate(s[3], 45);
    return result;
}

/* Totals: transitions, then the sums of the weights and of their squares. */
static inline void record(double *totals, double weight) {
    totals[1] += weight;
    totals[2] += weight * weight;
}
