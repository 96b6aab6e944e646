// The finest level's rows: display curve, DKL and temporal filter. See `stages/display.py` and `stages/temporal.py`.
#pragma once

#include "decoding.hpp"

namespace cvvdp {
namespace {

using Colour = Pack<3>;

INLINE Colour mix(const Pack<9>& matrix, const Colour& x, Colour sum = {}) {
    EACH(k, 3) EACH(i, 3) sum[i] += x[k] * matrix[3 * i + k];
    return sum;
}

// One side's display model, from centred code values to DKL.
class Display {
public:
    Display(const Model& m, const Decoding& side)
        : transfer(m.transfer), c(spread<8>(m.curve)), to_rgb(spread<9>(side.to_rgb)), to_dkl(spread<9>(m.to_dkl)),
          floor(spread<3>(m.floor_dkl)), low(all(m.span[0])), high(all(m.span[1])), ceiling(all(side.ceiling)),
          last(m.curve_power) {}

    STEP void emit(float* rows, int width, Prefetcher& ahead) const {
        constexpr float tiny = 1e-20f, log2_e = 1.442695041f;
        const auto fourth = [](const Colour& x) { return (x * x) * (x * x); };
        switch (transfer) {
        case SRGB:
            return through(rows, width, ahead, [&, scale = 1 / (1 + c[2]), shift = c[2] / (1 + c[2])](const Colour& v) {
                Colour light = last.of(min(v, 1.0f) * scale + shift);
                EACH(i, 3) light[i] = v[i] > c[0] ? light[i] : v[i] * c[1];  // what is negative is clamped next
                return light;
            });
        case GAMMA:
            return through(rows, width, ahead, [&](const Colour& v) { return fourth(last.of(max(min(v, 1.0f), last.least))); });
        case PQ:
            return through(rows, width, ahead, [&](const Colour& v) {
                const Colour t = exp2(log2(clamp(v, tiny, 1)) * c[0]);  // the next step magnifies its error 700 times
                return fourth(last.of(max((t - c[1]) / (t * -c[3] + c[2]), last.least))) * c[5];
            });
        case HLG:
            return through(rows, width, ahead, [&, knee = exp2(Pack<1>{c[0] * c[2] * log2_e})[0]](const Colour& signal) {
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
    Pack<9> to_rgb, to_dkl;
    Colour floor;
    V low, high, ceiling;
    Raise last;

    template <typename Curve>
    INLINE void through(float* rows, int width, Prefetcher& prefetcher, Curve curve) const {
        Prefetcher ahead = prefetcher;
        for (float *p = rows, *end = rows + width; p < end; p += LANES) {
            ahead.fetch<2>();
            const Colour light = curve(mix(to_rgb, load_pack<3>(p, ROW)));
            store_pack(p, ROW, mix(to_dkl, min(max(light, low), high), floor));
        }
        prefetcher = ahead;
    }
};

class Front {
public:
    Front(const Model& model, const Frames& frames, const Tile& tile, Arena& arena)
        : m(model), frames(frames), tile(tile), width(tile.columns.size()), slots(m.length - 1),
          row_size(size_t(round_up(width)) * slots * AXES),
          decoders{{m.sides[0], frames.planes[0], tile.columns, arena}, {m.sides[1], frames.planes[1], tile.columns, arena}},
          displays{{m, m.sides[0]}, {m, m.sides[1]}}, dkl(arena.rows(AXES)) {}

    // The eight planes of the tile's row y. Each row must be asked for once, since that moves its history on.
    void row(int y, float* out, Prefetcher& ahead) {
        if (y == 0) ahead.aim(dkl, 0, width);
        for (int side = 0; side < 2; ++side) {
            decoders[side].row(tile.rows.first + y, dkl + 3 * side * ROW);
            displays[side].emit(dkl + 3 * side * ROW, width, ahead);
        }
        float* history = frames.history + y * row_size;
        if (frames.repeats) return remember(history);
        filter(history, out);
        if (slots) ahead.aim(history + row_size, row_size * sizeof(float), width);
    }

private:
    static constexpr int AXES = 6;  // the test's three, then the reference's
    static constexpr int SLOT = AXES * LANES;
    const Model& m;
    const Frames& frames;
    const Tile& tile;
    const int width, slots;
    const size_t row_size;
    Decoder decoders[2];
    const Display displays[2];
    float* dkl;

    void remember(float* history) const {
        const int first = int(frames.position % slots);
        for (int x = 0; x < width; x += LANES, history += slots * SLOT)
            for (int i = 0, slot = first; i < frames.repeats; ++i, slot = slot + 1 == slots ? 0 : slot + 1)
                store_pack(history + slot * SLOT, LANES, load_pack<AXES>(dkl + x, ROW));
    }

    // The last channel filters the first axis.
    static INLINE void accumulate(Pack<PLANES>& sum, const Pack<AXES>& frame, const float* taps) {
        EACH(i, PLANES) sum[i] += frame[i / CHANNELS * 3 + i % CHANNELS % 3] * taps[i % CHANNELS];
    }

    STEP void filter(float* history, float* out) const {
        const ptrdiff_t ring = ptrdiff_t(slots) * SLOT, oldest = slots ? frames.position % slots * SLOT : 0;
        const float* const taps = m.taps;
        for (const float *now = dkl, *end = dkl + width; now < end; now += LANES, out += LANES, history += ring) {
            Pack<PLANES> sum = {};
            const Pack<AXES> frame = load_pack<AXES>(now, ROW);
            if (!ring) {
                accumulate(sum, frame, taps);
            } else {  // the taps are symmetric, so frames are weighed in pairs, from both ends inwards
                const Pack<AXES> ends = frame + load_pack<AXES>(history + oldest, LANES);
                store_pack(history + oldest, LANES, frame);
                accumulate(sum, ends, taps);
                const float* tap = taps + CHANNELS;
                for (ptrdiff_t early = oldest, late = oldest;; tap += CHANNELS) {
                    early = early + SLOT == ring ? 0 : early + SLOT;
                    late = (late ? late : ring) - SLOT;
                    if (early == late) {
                        accumulate(sum, load_pack<AXES>(history + early, LANES), tap);
                        break;
                    }
                    accumulate(sum, load_pack<AXES>(history + early, LANES) + load_pack<AXES>(history + late, LANES), tap);
                }
            }
            store_pack(out, ROW, sum);
        }
    }
};

}  // namespace
}  // namespace cvvdp
