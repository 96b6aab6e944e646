// Masking: contrast that both sides share, in any channel, makes a difference near it harder to see. The masker is that
// shared contrast, blurred. See `cvvdp_core/steps/masking.py`.
#pragma once

#include "memory.hpp"
#include "powers.hpp"

namespace cvvdp {
namespace {

using BlurTaps = Pack<BLUR_RADIUS + 1>;  // from the centre outwards

constexpr int BLUR_BATCH = 4;  // This many rows are blurred down at once, since they share most of their inputs.
constexpr int BLUR_ROWS = 2 * BLUR_RADIUS + BLUR_BATCH;

// Mirrors an index into 0...size - 1, about the edge sample.
INLINE int reflected(int i, int size) { return most(i, -i) < size ? most(i, -i) : most(2 * size - 2 - most(i, -i), 0); }

// Adds the neighbours at each of these distances, on both sides, in the order given.
template <int k, int... others>
INLINE void add_neighbours(Pack<3>& sum, const float* p, const BlurTaps& taps) {
    EACH(i, 3) sum[i] += (load_near<-k>(p + i * LANES) + load_near<k>(p + i * LANES)) * taps[k];
    if constexpr (sizeof...(others) > 0) add_neighbours<others...>(sum, p, taps);
}

// Mirrors the edges of `in`, then blurs the columns `kept`.
INLINE void blur_across(const BlurTaps& taps, float* in, int width, Range kept, float* out, Prefetchers& ahead) {
    static_assert(BLUR_RADIUS == 6);
    for (int k = 1; k <= BLUR_RADIUS; ++k) in[-k] = in[k], in[width - 1 + k] = in[width - 1 - k];
    for (ptrdiff_t x = kept.first; x < kept.end; x += 3 * LANES) {
        ahead.fetch<Prefetcher::BLUR>();
        Pack<3> sum = load_pack<3>(in + x, LANES) * taps[0];
        add_neighbours<4, 2, 6, 3, 5, 1>(sum, in + x, taps);  // Distances that share a load follow each other.
        store_pack(out + x, LANES, sum);
    }
}

// Calls `use(x, sums)` with `bias` plus the blur of the middle BLUR_BATCH rows of `in`, for each vector of `at`.
template <typename Use>
INLINE void blur_down(const BlurTaps& taps, const float* const (&in)[BLUR_ROWS], Range at, Floats bias, Use use) {
    for (ptrdiff_t x = at.first; x < at.end; x += LANES) {
        Pack<BLUR_BATCH> sum = Pack<BLUR_BATCH>{} + bias;
        EACH(k, BLUR_RADIUS) EACH(i, BLUR_BATCH)
            sum[i] += (load(in[i + k] + x) + load(in[i + 2 * BLUR_RADIUS - k] + x)) * taps[BLUR_RADIUS - k];
        EACH(i, BLUR_BATCH) sum[i] += load(in[i + BLUR_RADIUS] + x) * taps[0];
        use(x, sum);
    }
}

// Raises a row to a power, in place. It works four vectors at a time, so it may run past the end into the padding.
INLINE void raise_row(const PowerTable& table, float* row, int count, Prefetchers& ahead) {
    const Power raise(table);
    for (const float* end = row + count; row < end; row += 4 * LANES) {
        ahead.fetch<Prefetcher::POWER>();
        store_pack(row, LANES, raise(min(load_pack<4>(row, LANES), 1.0f)));
    }
}

// The visual difference is D = |T - R|^p / (1 + sum over channels i of k[i][c] * masker[i]^q[i]). It then saturates as
// d * D / (d + D), so that a few large differences cannot dominate. Each x^p stands for (x + epsilon)^p - epsilon^p;
// the caller adds epsilon, and the offsets here subtract its powers.
class VisualDifference {
public:
    explicit VisualDifference(const Plan& plan) : cross(spread<CHANNELS * CHANNELS>(plan.mask_cross)) {
        const float epsilon = plan.epsilon / CONTRAST_UNIT;
        excitation_offset = Power(plan.mask_p)(epsilon);
        EACH(i, CHANNELS) {
            const Floats offset = Power(plan.mask_q[i])(epsilon);
            EACH(c, CHANNELS) mask_offset[c] -= cross[i * CHANNELS + c] * offset;
            if (has(ACHROMATIC, i)) EACH(c, CHANNELS) achromatic_offset[c] -= cross[i * CHANNELS + c] * offset;
        }
    }

    // Returns the saturated D as a share of its limit d. `masker` is already raised to q, and `excitation` is
    // |T - R|^p / d. Equal sides give exactly 0. The `maskers` are every channel, or the achromatic ones.
    template <int maskers = EVERY>
    INLINE Channels of(const Channels& masker, const Channels& excitation) const {
        const Channels raised = excitation - excitation_offset;
        Channels sum = raised + (maskers == EVERY ? mask_offset : achromatic_offset);
        EACH_OF(i, maskers) EACH(c, CHANNELS) sum[c] += masker[i] * cross[i * CHANNELS + c];
        return raised / sum;  // For D = N / M, the saturated share is (N / d) / (N / d + M).
    }

private:
    Pack<CHANNELS * CHANNELS> cross;
    Channels mask_offset = Channels{} + 1.0f, achromatic_offset = mask_offset;
    Floats excitation_offset;
};

}  // namespace
}  // namespace cvvdp
