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
                Colour light = last.of_fraction(min(v, 1.0f) * scale + shift);
                EACH(i, 3) light[i] = v[i] > c[0] ? light[i] : v[i] * c[1];  // what is negative is clamped next
                return light;
            });
        case GAMMA:
            return through(rows, width, ahead, [&](const Colour& v) { return fourth(last.of(max(min(v, 1.0f), last.least))); });
        case PQ:
            return through(rows, width, ahead, [&](const Colour& v) {
                // The roundings of t and of its product grow 700 times, and are part of the published scores.
                // The maximum keeps the product from being fused with the subtraction.
                const Colour t = exp2_less_one(log2(clamp(v, 1e-9f, 1)) * c[0]) + 1.0f;
                return fourth(last.of(max((t - c[1]) / (max(t * -c[3], -c[3]) + c[2]), last.least))) * c[5];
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

// Reading the history is bound by memory, so only every other frame does. It also sums what the history gives the next
// frame, and leaves that in the slot which the next frame will replace. A row of history is
// [slot][vector][side][axis][lane], then [vector][side][lane] for the sums of the transient channel.
class Front {
public:
    Front(const Model& model, const Frames& frames, const Tile& tile, Arena& arena)
        : m(model), frames(frames), tile(tile), width(tile.columns.size()), slots(m.length - 1),
          slot_size(ptrdiff_t(round_up(width)) * AXES), ring(slots * slot_size),
          oldest(slots ? frames.position % slots * slot_size : 0),
          decoders{{m.sides[0], frames.planes[0], tile.columns, arena}, {m.sides[1], frames.planes[1], tile.columns, arena}},
          displays{{m, m.sides[0]}, {m, m.sides[1]}}, dkl(arena.rows(AXES)) {}

    static size_t row_size(const Model& m, const Tile& tile) {
        return m.length > 1 ? size_t(round_up(tile.columns.size())) * ((m.length - 1) * AXES + 2) : 0;
    }

    // The eight planes of the tile's row y. Each row must be asked for once, since that moves its history on.
    void row(int y, float* out, Prefetcher& ahead) {
        if (y == 0) ahead.aim(dkl, 0, width);
        for (int side = 0; side < 2; ++side) {
            decoders[side].row(tile.rows.first + y, dkl + 3 * side * ROW);
            displays[side].emit(dkl + 3 * side * ROW, width, ahead);
        }
        const size_t size = row_size(m, tile);
        float* history = frames.history + y * size;
        if (frames.repeats) {
            remember(history);
        } else if (!slots) {
            for (int x = 0; x < width; x += LANES) store_pack(out + x, ROW, weigh(load_pack<AXES>(dkl + x, ROW), m.taps, {}));
        } else if (frames.position % 2 == 0) {
            filter_and_prepare(history, out, size);
            ahead.aim(history + size, ring * sizeof(float), width);
        } else {
            complete(history, out, size);
            ahead.aim(history + size + oldest, slot_size * sizeof(float), width);
        }
    }

private:
    static constexpr int AXES = 6;  // the test's three, then the reference's
    using Axes = Pack<AXES>;
    using Planes = Pack<PLANES>;
    const Model& m;
    const Frames& frames;
    const Tile& tile;
    const int width, slots;
    const ptrdiff_t slot_size, ring, oldest;
    Decoder decoders[2];
    const Display displays[2];
    float* dkl;

    INLINE ptrdiff_t after(ptrdiff_t slot) const { return slot + slot_size == ring ? 0 : slot + slot_size; }
    INLINE ptrdiff_t before(ptrdiff_t slot) const { return (slot ? slot : ring) - slot_size; }

    void remember(float* history) const {
        ptrdiff_t slot = oldest;
        for (int i = 0; i < frames.repeats; ++i, slot = after(slot))
            for (int x = 0; x < width; x += LANES) store_pack(history + slot + x * AXES, LANES, load_pack<AXES>(dkl + x, ROW));
    }

    // The last channel filters the first axis.
    static INLINE Planes weigh(const Axes& frame, const float* taps, Planes sum) {
        EACH(i, PLANES) sum[i] += frame[i / CHANNELS * 3 + i % CHANNELS % 3] * taps[i % CHANNELS];
        return sum;
    }

    // Adds every slot but `skipped`. The taps are symmetric, so frames are weighed in pairs, from both ends inwards.
    INLINE Planes add_between(const float* history, ptrdiff_t skipped, Planes sum) const {
        const float* taps = m.taps + CHANNELS;
        ptrdiff_t early = after(skipped), late = before(skipped);
        for (; early != late; early = after(early), late = before(late), taps += CHANNELS)
            sum = weigh(load_pack<AXES>(history + early, LANES) + load_pack<AXES>(history + late, LANES), taps, sum);
        return weigh(load_pack<AXES>(history + early, LANES), taps, sum);
    }

    STEP void filter_and_prepare(float* history, float* out, size_t next_row) const {
        float* transients = history + ring;
        const ptrdiff_t next = after(oldest);
        for (const float *now = dkl, *end = dkl + width; now < end; now += LANES, out += LANES, history += AXES * LANES, transients += 2 * LANES) {
            prefetch(transients, next_row * sizeof(float), 1);
            const Axes frame = load_pack<AXES>(now, ROW), ends = frame + load_pack<AXES>(history + oldest, LANES);
            store_pack(history + oldest, LANES, frame);
            store_pack(out, ROW, add_between(history, oldest, weigh(ends, m.taps, {})));
            const Planes sum = add_between(history, next, weigh(load_pack<AXES>(history + next, LANES), m.taps, {}));
            EACH(i, PLANES) store(waiting(history + next, transients, i), sum[i]);
        }
    }

    STEP void complete(float* history, float* out, size_t next_row) const {
        float *slot = history + oldest, *transients = history + ring;
        for (const float *now = dkl, *end = dkl + width; now < end; now += LANES, out += LANES, slot += AXES * LANES, transients += 2 * LANES) {
            prefetch(transients, next_row * sizeof(float), 1);
            Planes sum;
            EACH(i, PLANES) sum[i] = load(waiting(slot, transients, i));
            const Axes frame = load_pack<AXES>(now, ROW);
            store_pack(slot, LANES, frame);
            store_pack(out, ROW, weigh(frame, m.taps, sum));
        }
    }

    static INLINE float* waiting(float* slot, float* transients, int plane) {
        const int side = plane / CHANNELS, channel = plane % CHANNELS;
        return channel < 3 ? slot + (3 * side + channel) * LANES : transients + side * LANES;
    }
};

}  // namespace
}  // namespace cvvdp
