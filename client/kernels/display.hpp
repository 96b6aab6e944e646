// From R'G'B' to DKL: `stages/display.py`, a row at a time.
#pragma once

#include "memory.hpp"
#include "powers.hpp"

namespace cvvdp {
namespace {

class Display {
public:
    Display(const Model& m, const Decoding& side)
        : transfer(m.transfer), c(spread<8>(m.curve)), to_dkl(spread<9>(m.to_dkl)),
          floor(spread<3>(m.floor_dkl)), low(all(m.span[0])), high(all(m.span[1])), ceiling(all(side.ceiling)),
          to_knee(all(m.to_knee)), last(m.curve_power) {}

    STEP void emit(float* rows, int width, Prefetcher& ahead) const {
        constexpr float tiny = 1e-20f, log2_e = 1.442695041f;
        const auto fourth = [](const Colour& x) { return (x * x) * (x * x); };
        switch (transfer) {
        case SRGB:
            return through<false>(rows, width, ahead, [&, shift = c[2] * to_knee](const Colour& signal) {
                const Colour v = min(max(signal, low), high);
                return max(last.of_large(v * to_knee + shift), v);  // the curve is above the line
            });
        case GAMMA:
            return through(rows, width, ahead,
                           [&](const Colour& v) { return fourth(last(max(min(v, 1.0f), Power::LEAST))); });
        case PQ:
            return through(rows, width, ahead, [&](const Colour& v) {
                // The roundings of t and of its product grow 700 times, and are part of the published scores.
                // The maximum keeps the product from being fused with the subtraction.
                const Colour t = exp2_less_one(log2(clamp(v, 1e-9f, 1)) * c[0]) + 1.0f;
                return fourth(last(max((t - c[1]) / (max(t * -c[3], -c[3]) + c[2]), Power::LEAST))) * c[5];
            });
        case HLG:
            return through(
                rows, width, ahead, [&, knee = exp2(Pack<1>{c[0] * c[2] * log2_e})[0]](const Colour& signal) {
                    const Colour v = clamp(signal, 0, 1), lower = min(v, c[0]);
                    const Colour scene = lower * lower * c[1] + max(exp2(v * (c[2] * log2_e)) - knee, 0.0f) * c[3];
                    const Pack<1> luminance = {scene[0] * c[5] + scene[1] * c[6] + scene[2] * c[7]};
                    return scene * power(max(luminance, tiny), c[4])[0];
                });
        default:
            return through(rows, width, ahead, [&](const Colour& v) { return min(v, ceiling); });
        }
    }

private:
    int transfer;
    Pack<8> c;
    Pack<9> to_dkl;
    Colour floor;
    V low, high, ceiling, to_knee;
    Raise last;

    template <bool clips = true, typename Curve>
    INLINE void through(float* rows, int width, Prefetcher& prefetcher, Curve curve) const {
        Prefetcher ahead = prefetcher;
        for (float *p = rows, *end = rows + width; p < end; p += LANES) {
            ahead.fetch<1>();
            const Colour light = curve(load_pack<3>(p, ROW));
            store_pack(p, ROW, mix(to_dkl, clips ? min(max(light, low), high) : light, floor));
        }
        prefetcher = ahead;
    }
};

}  // namespace
}  // namespace cvvdp
