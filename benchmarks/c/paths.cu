// The queue and the double well as one would write them in CUDA. A thread takes its next path as soon as one ends.
// `totals` gets the steps and the sum of the weights.

typedef unsigned long long u64;

__device__ u64 splitmix(u64 &state) {
    u64 bits = state += 0x9E3779B97F4A7C15ull;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
    return bits ^ (bits >> 31);
}

__device__ u64 seed_of_thread() {
    u64 number = blockIdx.x * blockDim.x + threadIdx.x;
    return splitmix(number);
}

__device__ double uniform(u64 &state) { return ((splitmix(state) >> 12) + 0.5) * 0x1p-52; }

// `limit` is the proposal's chance of a step up, times 2^64. `ratio` has two entries for a state: down, and up.
extern "C" __global__ void queue(const u64 *limit, const double *ratio, int size, int paths, double *totals) {
    u64 random = seed_of_thread(), steps = 0;
    double weight = 1, total = 0;
    for (int state = 1; paths > 0; steps++) {
        int up = splitmix(random) < limit[state];
        weight *= ratio[2 * state + up];
        state += 2 * up - 1;
        if (state == size) total += weight;
        if (state == size || state == 0) state = 1, weight = 1, paths--;
    }
    atomicAdd(totals, (double)steps);
    atomicAdd(totals + 1, total);
}

extern "C" __global__ void well(double deviation, int paths, double *totals) {
    u64 random = seed_of_thread(), steps = 0, hits = 0;
    for (double x = -0.9; paths > 0; steps++) {
        double radius = sqrt(-2 * log(uniform(random)));
        x += deviation * radius * sinpi(uniform(random) - 0.5) - 0.04 * x * (x * x - 1);
        hits += x >= 1;
        if (x >= 1 || x <= -1) x = -0.9, paths--;
    }
    atomicAdd(totals, (double)steps);
    atomicAdd(totals + 1, (double)hits);
}
