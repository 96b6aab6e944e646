// The finest level's rows: display curve, DKL and temporal filter. See `stages/display.py` and `stages/temporal.py`.
#pragma once

#include "decoding.hpp"

namespace cvvdp {
namespace {

using Colour = Pack<3>;

INLINE Colour mix(const float (&matrix)[3][3], const Colour& x) {
    Colour y;
    EACH(i, 3) y[i] = x[0] * matrix[i][0] + x[1] * matrix[i][1] + x[2] * matrix[i][2];
    return y;
}

class Front {
public:
    Front(const Model& model, const Frames& frames, const Tile& tile, Arena& arena)
        : m(model), frames(frames), tile(tile), width(tile.columns.size()), stride(Arena::stride(width)),
          slots(m.length - 1), side_size(size_t(round_up(width)) * slots * 3),
          test(m.sides[0], frames.planes[0], tile.columns, arena),
          ref(m.sides[1], frames.planes[1], tile.columns, arena), dkl(arena.rows(3, width)) {}

    // The eight planes of the tile's row y. Each row must be asked for once, since that moves its history on.
    void row(int y, float* out, Prefetcher& ahead) {
        float* history = frames.history + 2 * y * side_size;
        const char* next = reinterpret_cast<const char*>(history + 2 * side_size);
        for (int side = 0; side < 2; ++side) {
            (side ? ref : test).row(tile.rows.first + y, dkl);
            emit(m.sides[side], ahead);
            if (frames.repeats) remember(history + side * side_size);
            else filter(history + side * side_size, out + side * CHANNELS * stride);
        }
        if (y + 1 < tile.rows.size() && !frames.repeats) ahead = {next, next + 2 * side_size * sizeof(float)};
    }

private:
    const Model& m;
    const Frames& frames;
    const Tile& tile;
    const int width, stride, slots;
    const size_t side_size;
    Decoder test, ref;
    float* dkl;

    template <typename Curve>
    INLINE void through(const Decoding& side, Prefetcher& prefetcher, Curve curve) const {
        Prefetcher ahead = prefetcher;
        for (int x = 0; x < width; x += LANES) store_pack(dkl + x, stride, mix(side.to_rgb, load_pack<3>(dkl + x, stride)));
        for (int x = 0; x < width; x += LANES) {
            ahead.advance(LANES / 2);
            store_pack(dkl + x, stride, curve(load_pack<3>(dkl + x, stride)));
        }
        for (int x = 0; x < width; x += LANES) {
            const Colour light = clamp(load_pack<3>(dkl + x, stride), m.span[0], m.span[1]);
            store_pack(dkl + x, stride, mix(m.to_dkl, light) + spread<3>(m.floor_dkl));
        }
        prefetcher = ahead;
    }

    void emit(const Decoding& side, Prefetcher& ahead) const {
        constexpr float tiny = 1e-20f, log2_e = 1.442695041f;
        const float c0 = m.curve[0], c1 = m.curve[1], c2 = m.curve[2], c3 = m.curve[3], c4 = m.curve[4];
        const float c5 = m.curve[5], c6 = m.curve[6], c7 = m.curve[7];
        switch (m.transfer) {
        case SRGB:
            return through(side, ahead, [=, scale = 1 / (1 + c2)](const Colour& signal) {
                const Colour v = clamp(signal, 0, 1), lower = v * c1;
                Colour light = power(v * scale + c2 * scale, c3);
                EACH(i, 3) light[i] = v[i] > c0 ? light[i] : lower[i];
                return light;
            });
        case GAMMA:
            return through(side, ahead, [=](const Colour& v) { return power(clamp(v, tiny, 1), c0); });
        case PQ:
            return through(side, ahead, [=](const Colour& v) {
                const Colour t = power(clamp(v, tiny, 1), c0);
                return power(max((t - c1) / (t * -c3 + c2), tiny), c4) * c5;
            });
        case HLG:
            return through(side, ahead, [=, knee = exp2(Pack<1>{all(c0 * c2 * log2_e)})[0]](const Colour& v) {
                const Colour lower = clamp(v, 0, c0);
                const Colour scene = lower * lower * c1 + max(exp2(min(v, 1.0f) * (c2 * log2_e)) - knee, 0.0f) * c3;
                const Pack<1> luminance = {scene[0] * c5 + scene[1] * c6 + scene[2] * c7};
                return scene * power(max(luminance, tiny), c4)[0];
            });
        default:
            return through(side, ahead, [&](const Colour& v) { return min(v, side.ceiling); });
        }
    }

    void remember(float* history) const {
        const int first = int(frames.position % slots);
        for (int x = 0; x < width; x += LANES, history += slots * 3 * LANES)
            for (int i = 0, slot = first; i < frames.repeats; ++i, slot = slot + 1 == slots ? 0 : slot + 1)
                store_pack(history + slot * 3 * LANES, LANES, load_pack<3>(dkl + x, stride));
    }

    static INLINE void accumulate(Pack<CHANNELS>& sum, const Colour& frame, const float* taps) {
        EACH(c, CHANNELS) sum[c] += frame[c % 3] * taps[c];  // the last channel filters the first axis
    }

    void filter(float* history, float* out) const {
        const int oldest = slots ? int(frames.position % slots) : 0;
        for (int x = 0; x < width; x += LANES, history += slots * 3 * LANES) {
            const Colour now = load_pack<3>(dkl + x, stride);
            Pack<CHANNELS> sum = {};
            const float* taps = m.taps + slots * CHANNELS;
            for (int slot = oldest; slot < slots; ++slot, taps -= CHANNELS)
                accumulate(sum, load_pack<3>(history + slot * 3 * LANES, LANES), taps);
            for (int slot = 0; slot < oldest; ++slot, taps -= CHANNELS)
                accumulate(sum, load_pack<3>(history + slot * 3 * LANES, LANES), taps);
            accumulate(sum, now, taps);
            if (slots) store_pack(history + oldest * 3 * LANES, LANES, now);
            store_pack(out + x, stride, sum);
        }
    }
};

}  // namespace
}  // namespace cvvdp
