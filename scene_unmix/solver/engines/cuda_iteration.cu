// The P-PDS iteration, a thread a pixel; `ArrayEngine.iterate` states the equations.
//
// A primal launch reads the neighbours' duals and writes `ahead`, the extrapolated abundances.
// A dual launch reads the neighbours' `ahead` and writes the pixel's own duals.

// A pixel of a contiguous (y, plane, x) state, whose planes lie as `Planes` says.
struct Pixel {
    float* origin;
    Index y, x, rows, cols, members, channels, planes;

    INLINE Pixel(float* state, Index rows, Index cols, Index members, Index channels)
        : y(thread_index() / cols), x(thread_index() % cols), rows(rows), cols(cols), members(members),
          channels(channels), planes(FIRST + 5 * members + 2 * channels) {
        origin = state + (inside() ? within(planes, 0) : 0);
    }

    INLINE bool inside() const { return y < rows; }
    // This pixel's place in plane `k` of any contiguous (y, depth, x) array.
    INLINE Index within(Index depth, Index k) const { return (y * depth + k) * cols + x; }

    INLINE float& plane(Index k) const { return origin[k * cols]; }
    INLINE float above(Index k) const { return y > 0 ? origin[(k - planes) * cols] : 0.0f; }
    INLINE float left(Index k) const { return x > 0 ? origin[k * cols - 1] : 0.0f; }

    INLINE float& abundance(Index k) const { return plane(FIRST + k); }
    INLINE float& force(Index k) const { return plane(FIRST + members + k); }
    INLINE float& sign_dual(Index k) const { return plane(FIRST + 2 * members + k); }
    INLINE Index map_duals() const { return FIRST + 3 * members; }
    INLINE Index image_duals() const { return FIRST + 5 * members; }
};

struct Pair {
    float down, across;
};

// The weighted difference operator D at one pixel, and its adjoint.
struct Links {
    const Pixel& p;
    float down, across, up, back;

    INLINE explicit Links(const Pixel& p)
        : p(p), down(p.plane(LINK_DOWN)), across(p.plane(LINK_ACROSS)), up(p.above(LINK_DOWN)),
          back(p.left(LINK_ACROSS)) {}

    // D of plane `k` of a (y, depth, x) field.
    INLINE Pair change(const float* field, Index depth, Index k) const {
        const float* here = field + p.within(depth, k);
        return {
            p.y + 1 < p.rows ? (here[depth * p.cols] - *here) * down : 0.0f,
            p.x + 1 < p.cols ? (here[1] - *here) * across : 0.0f,
        };
    }

    // D' of a dual whose down part is plane `k` and whose across part lies `count` planes on.
    INLINE float adjoint(Index k, Index count) const {
        return (up * p.above(k) + back * p.left(k + count)) - (down * p.plane(k) + across * p.plane(k + count));
    }

    INLINE float image_adjoint(Index channel) const { return adjoint(p.image_duals() + channel, p.channels); }

    // What moves an abundance, apart from the image's dual.
    INLINE float push(Index k) const {
        return p.force(k) - p.sign_dual(k) - adjoint(p.map_duals() + k, p.members);
    }
};

INLINE void relax(float& value, float target, float relaxation) { value += relaxation * (target - value); }

INLINE void start_force(const Pixel& p, Index k, float data_weight, const float* offset, float ridged) {
    p.force(k) = (data_weight * p.force(k) + offset[k * p.cols + p.x] - ridged) * p.plane(VALID);
}

// Moves one abundance and its sign dual, and returns the extrapolated abundance.
INLINE float move_member(const Pixel& p, Index k, float move, float sign_step, float relaxation) {
    const float ahead = p.abundance(k) + 2.0f * move;
    p.abundance(k) += relaxation * move;
    relax(p.sign_dual(k), fminf(p.sign_dual(k) + sign_step * ahead, 0.0f), relaxation);
    return ahead;
}

// The ascent of one smoothing term's dual: `count` down planes from `first` on, then as many across.
struct Dual {
    const Pixel& p;
    Index first, count;
    float bound, keep, relaxation;

    INLINE Pair moved(Index k, float step, Pair change) const {
        return {
            (p.plane(first + k) + step * change.down) * keep,
            (p.plane(first + count + k) + step * change.across) * keep,
        };
    }

    INLINE void settle(Index k, Pair target) const {
        relax(p.plane(first + k), target.down, relaxation);
        relax(p.plane(first + count + k), target.across, relaxation);
    }

    INLINE void ascend_clipped(Index k, float step, Pair change) const {
        const Pair free = moved(k, step, change);
        settle(k, {clip(free.down, bound), clip(free.across, bound)});
    }

    // `change(k)` is D K B in channel k. A group is visited twice rather than stored, as it may be long.
    template <class Change>
    INLINE void ascend(float step, bool grouped, Change change) const {
        if (!grouped) {
            for (Index k = 0; k < count; ++k) ascend_clipped(k, step, change(k));
            return;
        }
        float squares = 0.0f;
        for (Index k = 0; k < count; ++k) {
            const Pair free = moved(k, step, change(k));
            squares += free.down * free.down + free.across * free.across;
        }
        const float norm = sqrtf(squares), scale = norm > bound ? bound / norm : 1.0f;
        for (Index k = 0; k < count; ++k) {
            const Pair free = moved(k, step, change(k));
            settle(k, {free.down * scale, free.across * scale});
        }
    }
};

#define STATE float* state, Index rows, Index cols, Index members, Index channels
#define PIXEL(p) \
    const Pixel p(state, rows, cols, members, channels); \
    if (!p.inside()) return
#define DUAL_STEPS \
    const float* __restrict__ map_step, float map_bound, float image_step, float image_bound, float keep, \
    float relaxation, Index grouped

#if SLOTS

KERNEL start(STATE, const Row* __restrict__ ridge, const float* __restrict__ offset, float data_weight) {
    PIXEL(p);
    Row abundance;
    EACH_SLOT(k) abundance.at[k] = k < members ? p.abundance(k) : 0.0f;
    for (Index k = 0; k < members; ++k) start_force(p, k, data_weight, offset, dot(ridge[k], abundance));
}

KERNEL primal(
    STATE, float* __restrict__ ahead, const Row* __restrict__ image_rows, const Row* __restrict__ inverse,
    const Row* __restrict__ curvature_columns, const float* __restrict__ sign_step, float relaxation
) {
    PIXEL(p);
    const Links links(p);
    Row push, bent = {};
    EACH_SLOT(k) push.at[k] = k < members ? links.push(k) : 0.0f;
    for (Index c = 0; c < channels; ++c) add_scaled(push, image_rows[c], -links.image_adjoint(c));
    for (Index k = 0; k < members; ++k) {
        const float move = dot(inverse[k], push);
        add_scaled(bent, curvature_columns[k], move);
        ahead[p.within(members, k)] = move_member(p, k, move, sign_step[k], relaxation);
    }
    EACH_SLOT(k) {
        if (k < members) p.force(k) -= relaxation * bent.at[k];
    }
}

KERNEL dual(STATE, const float* __restrict__ ahead, const Row* __restrict__ image_rows, DUAL_STEPS) {
    PIXEL(p);
    const Links links(p);
    const Dual maps = {p, p.map_duals(), members, map_bound, keep, relaxation};
    const Dual image = {p, p.image_duals(), channels, image_bound, keep, relaxation};
    Row down = {}, across = {};
    EACH_SLOT(k) {
        if (k < members) {
            const Pair change = links.change(ahead, members, k);
            down.at[k] = change.down;
            across.at[k] = change.across;
            maps.ascend_clipped(k, map_step[k], change);
        }
    }
    // D K B is K D B, so K B is never stored.
    image.ascend(image_step, grouped != 0, [&](Index c) {
        return Pair{dot(image_rows[c], down), dot(image_rows[c], across)};
    });
}

#else

// The same steps for working sets too large for registers. cuBLAS forms the products between them.

KERNEL start(STATE, const float* __restrict__ ridged, const float* __restrict__ offset, float data_weight) {
    PIXEL(p);
    for (Index k = 0; k < members; ++k) start_force(p, k, data_weight, offset, ridged[p.within(members, k)]);
}

// `pushes` holds the members' pushes, and below them D' of the image's dual.
KERNEL gather(STATE, float* __restrict__ pushes) {
    PIXEL(p);
    const Links links(p);
    const Index depth = members + channels;
    for (Index k = 0; k < members; ++k) pushes[p.within(depth, k)] = links.push(k);
    for (Index c = 0; c < channels; ++c) pushes[p.within(depth, members + c)] = links.image_adjoint(c);
}

KERNEL primal(
    STATE, float* __restrict__ ahead, const float* __restrict__ move, const float* __restrict__ bent,
    const float* __restrict__ sign_step, float relaxation
) {
    PIXEL(p);
    for (Index k = 0; k < members; ++k) {
        const Index at = p.within(members, k);
        ahead[at] = move_member(p, k, move[at], sign_step[k], relaxation);
        p.force(k) -= relaxation * bent[at];
    }
}

KERNEL dual(STATE, const float* __restrict__ ahead, const float* __restrict__ image_ahead, DUAL_STEPS) {
    PIXEL(p);
    const Links links(p);
    const Dual maps = {p, p.map_duals(), members, map_bound, keep, relaxation};
    const Dual image = {p, p.image_duals(), channels, image_bound, keep, relaxation};
    for (Index k = 0; k < members; ++k) maps.ascend_clipped(k, map_step[k], links.change(ahead, members, k));
    image.ascend(image_step, grouped != 0, [&](Index c) { return links.change(image_ahead, channels, c); });
}

#endif
