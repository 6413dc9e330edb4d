// The CUDA kernels of paths.cu on a CPU, one thread after another, so that they can be checked without a GPU.

#include <cmath>

#define __device__
#define __global__
#define sinpi(x) sin(M_PI * (x))

static struct { unsigned x; } blockIdx, blockDim, threadIdx;

static void atomicAdd(double *total, double value) { *total += value; }

extern "C" void become_thread(unsigned number) { threadIdx.x = number; }

#include "paths.cu"
