// The per-pixel formulas of a band, on vectors. See `stages/sensitivity.py`, `masking.py` and `spatial.py`.
#pragma once

#include "powers.hpp"

namespace cvvdp {
namespace {

using Channels = Pack<CHANNELS>;

template <int N>
INLINE Pack<N> knot_position(const Model& m, const Pack<N>& luminance) {
    return clamp((log2(luminance) - m.knot_origin) * m.knot_density, 0, KNOTS - 1);
}

// log2 S. `first` is the window of knots that served the last vector: keeping it spares a wait on this one's values.
INLINE Channels log2_sensitivity(const Row& row, V position, int& first) {
    const I whole = __builtin_convertvector(position, I) & (KNOTS - 1);
    const V fraction = position - __builtin_convertvector(whole, V);
    Lookup lookup(whole, first);
    if (__builtin_expect(!lookup.close, 0)) lookup = Lookup(whole, first = most((whole[0] + whole[LANES - 1] + 1 - LANES) / 2, 0));
    Channels log2_s;
    if (__builtin_expect(lookup.close, 1)) EACH(c, CHANNELS) log2_s[c] = lookup.near(row.start[c]) + lookup.near(row.rise[c]) * fraction;
    else EACH(c, CHANNELS) log2_s[c] = lookup.far(row.start[c]) + lookup.far(row.rise[c]) * fraction;
    return log2_s;
}

class Masking {
public:
    explicit Masking(const Model& m) : cross(spread<CHANNELS * CHANNELS>(m.cross)), mask_zero(Channels{} + 1.0f) {
        EACH(i, CHANNELS) EACH(c, CHANNELS)
            mask_zero[c] -= cross[i * CHANNELS + c] * Raise(m.q[i])(m.epsilon / CONTRAST_UNIT);
    }

    // D as a share of its limit d, from each masker's power and from N / d, where N is the power of |T - R|.
    INLINE Channels operator()(const Channels& strength, const Channels& raised) const {
        Channels sum = raised + mask_zero;
        EACH(i, CHANNELS) EACH(c, CHANNELS) sum[c] += strength[i] * cross[i * CHANNELS + c];
        return raised / sum;  // with N / M before the limit, that is (N / d) / (N / d + M)
    }

private:
    Pack<CHANNELS * CHANNELS> cross;
    Channels mask_zero;
};

// The norm over channels of the weighted difference.
class Heat {
public:
    Heat(const Model& m, int band)
        : weights(spread<CHANNELS>(m.heat_weights + band * CHANNELS)), gain(m.heat_gains[band]), epsilon(m.epsilon),
          norm(m.heat_norm), inner(power(epsilon, norm)), outer(norm == 4 ? root(root(all(epsilon)))[0] : power(epsilon, 1 / norm)) {}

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
