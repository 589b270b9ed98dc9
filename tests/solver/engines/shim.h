// Just enough of CUDA for the kernels to build with a host compiler. A launch is a loop over its
// threads, unless they work in teams: then teams.h runs it. One launch runs at a time.

#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)

#define fabsf __builtin_fabsf
#define fmax __builtin_fmax
#define fmin __builtin_fmin
#define fmaxf __builtin_fmaxf
#define fminf __builtin_fminf
#define sqrtf __builtin_sqrtf

static struct { unsigned x; } blockIdx, threadIdx;

long long multiply_adds[2];  // in float32 and in float64
#define fmaf(a, b, c) (++multiply_adds[0], __builtin_fmaf(a, b, c))
inline double counted_fma(double a, double b, double c) { return ++multiply_adds[1], __builtin_fma(a, b, c); }
#define fma counted_fma

inline float __int_as_float(int bits) {
    float value;
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}

// The compiler's own account of each parameter, against which the launcher checks its arguments.
struct Row;
template <class T> struct Kind;
template <> struct Kind<float> { static constexpr const char* name = "float32"; };
template <> struct Kind<long long> { static constexpr const char* name = "int64"; };
template <> struct Kind<float*> { static constexpr const char* name = "float32*"; };
template <> struct Kind<double*> { static constexpr const char* name = "float64*"; };
template <> struct Kind<int*> { static constexpr const char* name = "int32*"; };
template <> struct Kind<long long*> { static constexpr const char* name = "int64*"; };
template <> struct Kind<unsigned char*> { static constexpr const char* name = "uint8*"; };
template <> struct Kind<Row*> { static constexpr const char* name = "Row*"; };
template <class T> struct Kind<const T*> : Kind<T*> {};

template <class... Parameter>
const char* kind(void (*)(Parameter...), unsigned position) {
    const char* names[] = {Kind<Parameter>::name..., nullptr};
    return names[position];
}

// As the driver does, reads each argument through a pointer, as whatever type the kernel declares.
template <class... Parameter, std::size_t... Position>
void call(void (*kernel)(Parameter...), void** args, std::index_sequence<Position...>) {
    kernel(*static_cast<Parameter*>(args[Position])...);
}

template <class... Parameter>
bool run_threads(void (*kernel)(Parameter...), void** args, unsigned blocks, unsigned threads, bool backwards) {
    const unsigned long count = (unsigned long)blocks * threads;
    for (unsigned long turn = 0; turn < count; ++turn) {
        const unsigned long thread = backwards ? count - 1 - turn : turn;
        blockIdx.x = thread / threads;
        threadIdx.x = thread % threads;
        call(kernel, args, std::index_sequence_for<Parameter...>());
    }
    return true;
}

#define EXPORT(name, run) \
    extern "C" const char* kind_##name(unsigned position) { return kind(name, position); } \
    extern "C" bool run_##name(void** args, unsigned blocks, unsigned threads, bool backwards) { \
        return run(name, args, blocks, threads, backwards); \
    }
