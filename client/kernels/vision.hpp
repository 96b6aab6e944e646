// The per-pixel formulas of a band, on vectors. See `stages/sensitivity.py`, `masking.py` and `spatial.py`.
#pragma once

#include "memory.hpp"
#include "powers.hpp"

namespace cvvdp {
namespace {

using Channels = Pack<CHANNELS>;

class Sensitivity {
public:
    Sensitivity(const Model& m, int band)
        : row(m.rows[band]), terms(spread<Row::DEGREE>(row.terms)), density(all(m.knot_density)),
          origin(all(-m.knot_origin * m.knot_density - 0.5f)), floor(all(m.luminance_floor)),
          squarings(row.squarings) {}

    // Counted in intervals between knots, from the middle of the first. The floor is above the first knot.
    template <int N>
    INLINE Pack<N> position(const Pack<N>& luminance) const {
        return min(log2(max(luminance, floor)) * density + origin, KNOTS - 1);
    }

    INLINE Channels at(V position) {
        const V whole = position + ROUNDER, fraction = position - (whole - ROUNDER);
        const Pack<2 * CHANNELS> entry = intervals((I)whole & (KNOTS - 1));
        Channels step, middle;
        EACH(c, CHANNELS) middle[c] = entry[c], step[c] = entry[CHANNELS + c] * fraction;
        Channels y = monic(terms, step);
        if (__builtin_expect(squarings, 0))
            for (int i = 0; i < squarings; ++i) y = y * y;
        return y * middle;
    }

private:
    const Row& row;
    const Pack<Row::DEGREE> terms;
    const V density, origin, floor;
    const int squarings;
    Window<2 * CHANNELS> window{row.intervals[0], KNOTS + WIDEST};

    // The window that served the last vector is kept, which spares a wait on this one's values.
    INLINE Pack<2 * CHANNELS> intervals(I index) {
        if (__builtin_expect(window.holds(index), 1)) return window.near(index);
        window.move(most((index[0] + index[LANES - 1] + 1 - LANES) / 2, 0));
        return window(index);
    }
};

// In place, and up to four vectors too far.
INLINE void raise_row(const Power& power, float* row, int count, Prefetcher& ahead) {
    const Raise raise(power);
    for (const float* end = row + count; row < end; row += 4 * LANES) {
        ahead.fetch<2>();
        store_pack(row, LANES, raise(min(load_pack<4>(row, LANES), 1.0f)));
    }
}

class Masking {
public:
    explicit Masking(const Model& m) : cross(spread<CHANNELS * CHANNELS>(m.cross)), mask_zero(Channels{} + 1.0f) {
        const float epsilon = m.epsilon / CONTRAST_UNIT;
        power_zero = Raise(m.p)(epsilon);
        EACH(i, CHANNELS) EACH(c, CHANNELS) mask_zero[c] -= cross[i * CHANNELS + c] * Raise(m.q[i])(epsilon);
    }

    // D as a share of its limit d, from the powers of the maskers and of |T - R|. Equal sides give exactly 0.
    INLINE Channels operator()(const Channels& strength, const Channels& power) const {
        const Channels raised = power - power_zero;
        Channels sum = raised + mask_zero;
        EACH(i, CHANNELS) EACH(c, CHANNELS) sum[c] += strength[i] * cross[i * CHANNELS + c];
        return raised / sum;  // with N / M before the limit, that is (N / d) / (N / d + M)
    }

private:
    Pack<CHANNELS * CHANNELS> cross;
    Channels mask_zero;
    V power_zero;
};

// The norm over channels of the weighted difference.
class Heat {
public:
    Heat(const Model& m, int band)
        : weights(spread<CHANNELS>(m.heat_weights + band * CHANNELS)), gain(m.heat_gains[band]), epsilon(m.epsilon),
          norm(m.heat_norm), inner(power(epsilon, norm)),
          outer(norm == 4 ? root(root(all(epsilon)))[0] : power(epsilon, 1 / norm)) {}

    INLINE V operator()(const Channels& difference) const {
        const Channels x = difference * weights + epsilon;
        const Channels raised = (norm == 4 ? (x * x) * (x * x) : power(x, norm)) - inner;
        const Pack<1> sum = {max(raised[0] + raised[1] + raised[2] + raised[3], V{}) + epsilon};
        return ((norm == 4 ? root(root(sum[0])) : power(sum, 1 / norm)[0]) - outer) * gain;
    }

private:
    Channels weights;
    float gain, epsilon, norm, inner, outer;
};

}  // namespace
}  // namespace cvvdp
