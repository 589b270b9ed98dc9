// What all kernels share. cuda.py defines the names in capitals and joins the files.
//
// No kernel uses an atomic, so every sum has a fixed order and a run repeats to the bit. Only the
// fit's threads cooperate. Elsewhere a thread writes only what no other thread of its launch touches,
// and neighbouring threads work on neighbouring columns, the last axis of every large array.

typedef long long Index;

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS)
#define INLINE __device__ __forceinline__

INLINE Index thread_index() { return (Index)blockIdx.x * THREADS + threadIdx.x; }

INLINE float clip(float value, float bound) { return fminf(fmaxf(value, -bound), bound); }

#if SLOTS
// One number for each spectrum, padded with zeros. Loops over it unroll, so it lives in registers,
// and the alignment lets a matrix row be read four numbers at a time.
struct alignas(16) Row {
    float at[SLOTS];
};

#define EACH_SLOT(k) _Pragma("unroll") for (int k = 0; k < SLOTS; ++k)

// A matrix row is passed by value: only a whole copy compiles to the wide loads.
INLINE float dot(const Row row, const Row& values) {
    float sum = 0.0f;
    EACH_SLOT(k) sum = fmaf(row.at[k], values.at[k], sum);
    return sum;
}

INLINE void add_scaled(Row& sum, const Row row, float scale) {
    EACH_SLOT(k) sum.at[k] = fmaf(scale, row.at[k], sum.at[k]);
}
#endif
