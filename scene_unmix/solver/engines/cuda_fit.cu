// The library's fit: the steps of array.py, with a team of TEAM neighbouring threads on each pixel.
// A team walks along a run of pixels, and starts each from the answer to the one before.
//
// Float64 is slow on most cards, so the whole library is only screened, in float32, and float64 is
// spent on the spectra that may be in. Their lists are as long as the library, so none can overflow.

struct alignas(16) Four {
    float at[4];
};

struct alignas(16) Two {
    double at[2];
};

// What a team holds in shared memory. The last entry of `dual` and `aim` is -1 / s, which prices the cost.
struct Room {
    double matrix[WIDEST * (WIDEST + 1) / 2];  // a lower triangle, whose last row is the right-hand side
    double dual[WIDEST], aim[WIDEST], pivots[WIDEST];
    float rough_aim[WIDEST];

    INLINE double& entry(int i, int j) { return matrix[i * (i + 1) / 2 + j]; }
};

// A team lies within a warp, and its threads take every branch around these calls together.
struct Team {
    int lane, first;
    unsigned mask;

    INLINE Team()
        : lane(threadIdx.x % TEAM), first(threadIdx.x % 32 - lane), mask(~0u >> (32 - TEAM) << first) {}

    INLINE void sync() const { __syncwarp(mask); }
    INLINE unsigned votes(bool yes) const { return (__ballot_sync(mask, yes) & mask) >> first; }

    // Every thread gets the same bits.
    INLINE double sum(double value) const {
        for (int apart = TEAM / 2; apart; apart /= 2) value += __shfl_xor_sync(mask, value, apart);
        return value;
    }

    INLINE void append(int* list, int& count, int value, bool wanted) const {
        const unsigned all = votes(wanted);
        if (wanted) list[count + __popc(all & ((1u << lane) - 1))] = value;
        count += __popc(all);
    }
};

#define SHARE(at, count) for (int at = team.lane; at < (count); at += TEAM)

struct Search {
    const Team team;
    Room& room;
    const double* table;
    const int size, width, last;
    unsigned char* is_in;    // (spectrum): at the dual
    int *listed, *active;    // the spectra that may be in between the dual and the aim; those in at the dual
    double *levels, *aimed;  // of the listed, at the dual and at the aim
    const double* target;
    int count, actives;

    INLINE double variance(int j) const { return j ? target[last] : 1.0; }
    INLINE Two pair(int k, int j) const { return *(const Two*)(table + (Index)k * width + j); }

    INLINE void begin(bool cold) {
        // The dual is a residual over its pixel's scale, so a dark pixel's is too large for the next.
        const double price = -1.0 / target[last], ratio = cold ? 0.0 : fmin(price / room.dual[last], 1.0);
        team.sync();
        SHARE(j, width) {
            room.dual[j] = room.aim[j] = j == last ? price : cold ? 0.0 : room.aim[j] * (j ? ratio : 1.0);
        }
    }

    // `rough` is the table as (four columns, spectrum), and `norms` each row's sum of magnitudes.
    INLINE void screen(const Four* rough, const float* norms) {
        team.sync();
        SHARE(j, width) room.rough_aim[j] = (float)room.aim[j];
        team.sync();
        float aim[WIDEST], largest = 0.0f;
#pragma unroll
        for (int j = 0; j < WIDEST; ++j) {
            aim[j] = j < width ? room.rough_aim[j] : 0.0f;
            largest = fmaxf(largest, fabsf(aim[j]));
        }
        count = 0;
        for (int from = 0; from < size; from += TEAM) {
            const int k = from + team.lane;
            bool maybe = false;
            if (k < size) {
                float most = norms[k] * largest * ((WIDEST + 4) * 0.5f * EPSILON);  // bounds the rounding
#pragma unroll
                for (int j = 0; j < WIDEST; j += 4) {
                    if (j >= width) break;
                    const Four row = rough[(Index)(j / 4) * size + k];
#pragma unroll
                    for (int i = 0; i < 4; ++i) most = fmaf(row.at[i], aim[j + i], most);
                }
                maybe = is_in[k] || !(most <= 0.0f);  // also if it overflowed
            }
            team.append(listed, count, k, maybe);
        }
        team.sync();
    }

    // Prices the listed spectra exactly. Is the aim the answer?
    INLINE bool price() {
        bool wrong = false;
        SHARE(at, count) {
            double level = 0.0, other = 0.0;
            for (int j = 0; j < width; j += 2) {
                const Two row = pair(listed[at], j);
                level = fma(row.at[1], room.dual[j + 1], fma(row.at[0], room.dual[j], level));
                other = fma(row.at[1], room.aim[j + 1], fma(row.at[0], room.aim[j], other));
            }
            levels[at] = level;
            aimed[at] = other;
            wrong |= (is_in[listed[at]] ? -other : other) > FIT_TOLERANCE;
        }
        return !team.votes(wrong);
    }

    // Other spectra come in on the way to the aim, so the step is cut until it overshoots by little.
    INLINE double step_length() const {
        double slope = 0.0, bend = 0.0, fall = 0.0, length = 1.0;
        SHARE(j, last) {
            const double step = room.aim[j] - room.dual[j];
            slope = fma(fma(variance(j), room.dual[j], -target[j]), step, slope);
            bend = fma(variance(j) * step, step, bend);
        }
        SHARE(at, count) fall = fma(fmax(levels[at], 0.0), levels[at] - aimed[at], fall);
        const double limit = team.sum(fall - slope);
        for (int cut = 0; cut < FIT_STEPS; ++cut) {
            double rise = fma(length, bend, slope), curvature = bend;
            SHARE(at, count) {
                const double change = aimed[at] - levels[at], level = fma(length, change, levels[at]);
                if (level <= 0.0) continue;
                rise = fma(level, change, rise);
                curvature = fma(change, change, curvature);
            }
            rise = team.sum(rise);
            if (!(rise > limit)) break;
            length = fmax(length - rise / team.sum(curvature), SHORTEST_STEP * length);
        }
        return length;
    }

    INLINE void move(double length) {
        team.sync();
        SHARE(j, last) room.dual[j] = fma(length, room.aim[j] - room.dual[j], room.dual[j]);
        actives = 0;
        for (int at = team.lane; at - team.lane < count; at += TEAM) {
            const bool in = at < count && fma(length, aimed[at] - levels[at], levels[at]) > 0.0;
            if (at < count) is_in[listed[at]] = in;
            team.append(active, actives, in ? listed[at] : 0, in);
        }
        team.sync();
    }

    // The sum of the active rows' outer products. A thread takes two by two entries at a time.
    INLINE void gather() {
        for (int i = 0, j = 2 * team.lane;; j += 2 * TEAM) {
            for (; j > i; i += 2) j -= i + 2;
            if (i >= width) break;
            double a = 0.0, b = 0.0, c = 0.0, d = 0.0;
            for (int at = 0; at < actives; ++at) {
                const Two down = pair(active[at], i), across = pair(active[at], j);
                a = fma(down.at[0], across.at[0], a);
                b = fma(down.at[0], across.at[1], b);
                c = fma(down.at[1], across.at[0], c);
                d = fma(down.at[1], across.at[1], d);
            }
            room.entry(i, j) = a;
            if (j < i) room.entry(i, j + 1) = b;
            room.entry(i + 1, j) = c;
            room.entry(i + 1, j + 1) = d;
        }
        team.sync();
    }

    // The optimum if just the active spectra stayed in, by elimination with a thread on each row.
    INLINE void take_aim() {
        SHARE(j, last) room.entry(last, j) = fma(-room.entry(last, j), room.dual[last], target[j]);
        for (int j = 0; j < last; ++j) {
            team.sync();
            const double inverse = 1.0 / (fmax(room.entry(j, j), 0.0) + variance(j));
            if (!team.lane) room.pivots[j] = inverse;
            for (int i = last - team.lane; i > j; i -= TEAM) {
                const double factor = -room.entry(i, j) * inverse;
                for (int k = j + 1; k <= i; ++k) room.entry(i, k) = fma(factor, room.entry(k, j), room.entry(i, k));
            }
        }
        for (int i = last - 1; i >= 0; --i) {
            team.sync();
            const double value = room.entry(last, i) * room.pivots[i];
            if (!team.lane) room.aim[i] = value;
            SHARE(j, i) room.entry(last, j) = fma(-room.entry(i, j), value, room.entry(last, j));
        }
    }
};

// Fills the zeroed `found` (spectrum, pixel). For each team, `flags` has a row as long as the library,
// and `lists` and `prices` have two. Four blocks on a multiprocessor leave a thread 128 registers.
extern "C" __global__ void __launch_bounds__(THREADS, 4) fit(
    const double* __restrict__ table, const double* __restrict__ units, const double* __restrict__ targets,
    const float* __restrict__ rough, const float* __restrict__ norms, float* __restrict__ found,
    unsigned char* flags, int* lists, double* prices, Index size, Index width, Index pixels, Index run
) {
    __shared__ Room rooms[THREADS / TEAM];
    const Team team;
    const Index number = thread_index() / TEAM, first = number * run, own = 2 * number * size;
    if (first >= pixels) return;
    Search search = {
        team, rooms[threadIdx.x / TEAM], table, (int)size, (int)width, (int)width - 1, flags + number * size,
        lists + own, lists + own + size, prices + own, prices + own + size,
    };
    SHARE(k, size) search.is_in[k] = 0;
    for (Index pixel = first; pixel < first + run && pixel < pixels; ++pixel) {
        search.target = targets + pixel * width;
        search.begin(pixel == first);
        for (int step = 0;; ++step) {
            search.screen((const Four*)rough, norms);
            if ((search.price() && step) || step == FIT_STEPS) break;
            search.move(step ? search.step_length() : 1.0);
            search.gather();
            search.take_aim();
        }
        SHARE(at, search.count) {
            const Index k = search.listed[at];
            if (search.aimed[at] > 0.0) found[k * pixels + pixel] = (float)(search.aimed[at] * units[k]);
        }
    }
}
