// The kernels that read the cube, which is held as (y, band, x) with NaN for no data.
// `stripe` is (band, x), and `model`, where cuBLAS has formed E A, has the cube's shape.

INLINE float no_data() { return __int_as_float(0x7fc00000); }

INLINE float or_zero(float residual) { return residual == residual ? residual : 0.0f; }

struct Tally {
    float clipped, inliers, squares, excess;

    // Counts a residual in, and returns its clipped value N.
    INLINE float add(float residual, float threshold) {
        inliers += fabsf(residual) < threshold ? 1.0f : 0.0f;
        const float known = or_zero(residual), inner = clip(known, threshold);
        clipped += inner;
        squares = fmaf(inner, inner, squares);
        excess += fabsf(known - inner);
        return inner;
    }
};

#if SLOTS

// A thread takes STRIP rows of one column through every band. The sums are per strip:
// `clipped` and `inliers` are (strip, band, x), and `totals` is (strip, squares or excess, x).
KERNEL cube_pass(
    const float* __restrict__ cube, const float* __restrict__ stripe, const Row* __restrict__ spectra,
    const float* abundance, Index abundance_y, Index abundance_k, Index abundance_x,
    float* pull, Index pull_y, Index pull_k, Index pull_x,
    float* __restrict__ clipped, unsigned char* __restrict__ inliers, float* __restrict__ totals,
    Index rows, Index bands, Index cols, Index members, float threshold
) {
    const Index strip = thread_index() / cols, x = thread_index() % cols, top = strip * STRIP;
    if (top >= rows) return;

    Row mixture[STRIP], sum[STRIP];
#pragma unroll
    for (int r = 0; r < STRIP; ++r) {
        EACH_SLOT(k) {
            const Index at = (top + r) * abundance_y + k * abundance_k + x * abundance_x;
            mixture[r].at[k] = top + r < rows && k < members ? abundance[at] : 0.0f;
            sum[r].at[k] = 0.0f;
        }
    }
    Tally tally = {};
    for (Index band = 0; band < bands; ++band) {
        const Row spectrum = spectra[band];
        const float offset = stripe[band * cols + x];
        tally.clipped = tally.inliers = 0.0f;
#pragma unroll
        for (int r = 0; r < STRIP; ++r) {
            const float value = top + r < rows ? cube[((top + r) * bands + band) * cols + x] : no_data();
            add_scaled(sum[r], spectrum, tally.add(value - offset - dot(spectrum, mixture[r]), threshold));
        }
        clipped[(strip * bands + band) * cols + x] = tally.clipped;
        inliers[(strip * bands + band) * cols + x] = (unsigned char)tally.inliers;
    }
    totals[2 * strip * cols + x] = tally.squares;
    totals[(2 * strip + 1) * cols + x] = tally.excess;
#pragma unroll
    for (int r = 0; r < STRIP; ++r) {
        EACH_SLOT(k) {
            if (top + r < rows && k < members) pull[(top + r) * pull_y + k * pull_k + x * pull_x] = sum[r].at[k];
        }
    }
}

#else

// A thread a pixel. `block` is (y, x, band) with any strides.
KERNEL pack(
    const float* __restrict__ block, Index block_y, Index block_x, Index block_band,
    const Index* __restrict__ chosen, const float* __restrict__ weight,
    float* __restrict__ cube, float* __restrict__ counts, Index rows, Index bands, Index cols
) {
    const Index pixel = thread_index(), y = pixel / cols, x = pixel % cols;
    if (y >= rows) return;
    float count = 0.0f;
    for (Index band = 0; band < bands; ++band) {
        const float value = block[y * block_y + x * block_x + chosen[band] * block_band] * weight[band];
        const bool present = fabsf(value) < LARGEST;
        cube[(y * bands + band) * cols + x] = present ? value : no_data();
        count += present ? 1.0f : 0.0f;
    }
    counts[pixel] = count;
}

// A thread takes one band down one column, and replaces `model` by N. `sums` is (Tally field, band, x).
KERNEL clip_residual(
    const float* __restrict__ cube, const float* __restrict__ stripe, float* __restrict__ model,
    float* __restrict__ sums, Index rows, Index bands, Index cols, float threshold
) {
    const Index column = thread_index(), columns = bands * cols;
    if (column >= columns) return;
    const float offset = stripe[column];
    Tally tally = {};
    for (Index at = column; at < rows * columns; at += columns) {
        model[at] = tally.add(cube[at] - offset - model[at], threshold);
    }
    sums[column] = tally.clipped;
    sums[columns + column] = tally.inliers;
    sums[2 * columns + column] = tally.squares;
    sums[3 * columns + column] = tally.excess;
}

// A thread a pixel. Replaces `model` by the residual, clipped for the blocks' sums.
// `maps` is (squares, outliers or energy, y, x).
KERNEL survey_pixels(
    const float* __restrict__ cube, const float* __restrict__ stripe, float* __restrict__ model,
    const float* __restrict__ counts, const float* __restrict__ band_scale, float* __restrict__ maps,
    Index rows, Index bands, Index cols, float threshold, float outlier_level
) {
    const Index pixel = thread_index(), y = pixel / cols, x = pixel % cols, first = y * bands * cols + x;
    if (y >= rows) return;
    float squares = 0.0f, outliers = 0.0f, energy = 0.0f, magnitude = 0.0f;
    for (Index band = 0; band < bands; ++band) {
        const Index at = first + band * cols;
        const float residual = or_zero(cube[at] - stripe[band * cols + x] - model[at]);
        const float size = fabsf(residual), scaled = residual * band_scale[band], inner = fminf(size, threshold);
        model[at] = residual;
        squares = fmaf(scaled, scaled, squares);
        outliers += size > outlier_level ? 1.0f : 0.0f;
        energy = fmaf(inner, inner, energy);
        magnitude += size;
    }
    maps[pixel] = squares;
    maps[rows * cols + pixel] = outliers;
    maps[2 * rows * cols + pixel] = energy;
    const float limit = fmaxf(SURVEY_CLIP * magnitude / fmaxf(counts[pixel], 1.0f), threshold);
    for (Index at = first; at < first + bands * cols; at += cols) model[at] = clip(model[at], limit);
}

// A thread for each number of `blocks`, which is (block y, band, block x).
KERNEL survey_blocks(
    const float* __restrict__ residual, float* __restrict__ blocks, Index rows, Index bands, Index cols,
    Index blocks_down, Index blocks_across, Index corner_y, Index corner_x
) {
    const Index at = thread_index();
    if (at >= blocks_down * bands * blocks_across) return;
    const Index band = at / blocks_across % bands;
    const Index top = at / blocks_across / bands * BLOCK - corner_y, left = at % blocks_across * BLOCK - corner_x;
    float sum = 0.0f;
    for (Index y = top; y < top + BLOCK; ++y) {
        for (Index x = left; x < left + BLOCK; ++x) {
            if (y >= 0 && y < rows && x >= 0 && x < cols) sum += residual[(y * bands + band) * cols + x];
        }
    }
    blocks[at] = sum;
}

#endif
