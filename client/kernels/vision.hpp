// The per-pixel formulas of a band, on vectors. See `stages/sensitivity.py`, `masking.py` and `spatial.py`.
#pragma once

#include "vector.hpp"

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
    explicit Masking(const Model& m)
        : p(m.p), q{Raise(m.q[0]), Raise(m.q[1]), Raise(m.q[2]), Raise(m.q[3])}, cross(spread<CHANNELS * CHANNELS>(m.cross)),
          softness(all(1 / m.limit)), raised_zero(all(p.of(m.epsilon))), mask_zero(Channels{} + 1.0f) {
        EACH(i, CHANNELS) EACH(c, CHANNELS) mask_zero[c] -= cross[i * CHANNELS + c] * q[i].of(m.epsilon);
    }

    // D, from the maskers and |T - R|, each with epsilon added.
    INLINE Channels operator()(const Channels& maskers, const Channels& difference) const {
        const Channels strength = q->of<1>(min(maskers, p.most));
        Channels mask = mask_zero;
        EACH(i, CHANNELS) EACH(c, CHANNELS) mask[c] += strength[i] * cross[i * CHANNELS + c];
        // The maximum keeps the subtraction apart from the product before it, so that equal sides give exactly 0.
        const Channels raised = max(p.of(min(difference, p.most)), raised_zero) - raised_zero;
        return raised / (raised * softness + mask);  // d D / (d + D) with D = N / M is N / (N / d + M)
    }

private:
    Raise p, q[CHANNELS];
    Pack<CHANNELS * CHANNELS> cross;
    V softness, raised_zero;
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
