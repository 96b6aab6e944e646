// The finest level's rows: decoding, the display and the temporal filters. See `stages/temporal.py`.
#pragma once

#include "decoding.hpp"
#include "display.hpp"

namespace cvvdp {
namespace {

// Reading the history is bound by memory, so a pixel does it only on every other frame. It then also sums what the
// history gives the next frame, and leaves that in the slot which the next frame will replace. The two halves of a row
// take turns, which spreads the traffic evenly.
//
// A half's history is [slot][vector][side][axis][lane], then [vector][side][lane] for the transient channel's sums.
class Front {
public:
    Front(const Model& model, const Frames& frames, const Tile& tile, Arena& arena)
        : m(model), frames(frames), tile(tile), width(tile.columns.size()), half(half_width(tile)), slots(m.length - 1),
          slot_size(ptrdiff_t(half) * AXES), ring(slots * slot_size),
          oldest(slots ? frames.position % slots * slot_size : 0),
          decoders{{m.sides[0], frames.planes[0], tile.columns, arena}, {m.sides[1], frames.planes[1], tile.columns, arena}},
          displays{{m, m.sides[0]}, {m, m.sides[1]}}, dkl(arena.rows(AXES)) {}

    static size_t row_size(const Model& m, const Tile& tile) {
        return m.length > 1 ? size_t(2) * half_width(tile) * ((m.length - 1) * AXES + 2) : 0;
    }

    // The tile's row y, packed. Each row must be asked for once, since that moves its history on.
    void row(int y, float* out, Prefetcher& ahead) {
        for (int side = 0; side < 2; ++side) {
            decoders[side].row(tile.rows.first + y, dkl + 3 * side * ROW);
            displays[side].emit(dkl + 3 * side * ROW, width, ahead);
        }
        if (!slots) {
            for (int x = 0; x < width; x += LANES) store_sides(out + x * CHANNELS, weigh(load_pack<AXES>(dkl + x, ROW), m.taps, {}));
            return;
        }
        const size_t size = row_size(m, tile);
        for (int part = 0; part < 2; ++part) {
            float* history = frames.history + y * size + part * size / 2;
            const float* now = dkl + part * half;
            if (frames.repeats) {
                remember(now, history);
            } else if (frames.position % 2 == part) {
                filter_and_prepare(now, history, out + part * half * CHANNELS, part ? size / 2 : size * 3 / 2);
                ahead.aim(history + size, size / 2 * sizeof(float), width);
            } else {
                if (frames.position == slots) prepare_first(history);
                complete(now, history, out + part * half * CHANNELS);
            }
        }
    }

private:
    static constexpr int AXES = 6;  // the test's three, then the reference's
    using Axes = Pack<AXES>;
    using Planes = Pack<PLANES>;
    const Model& m;
    const Frames& frames;
    const Tile& tile;
    const int width, half, slots;
    const ptrdiff_t slot_size, ring, oldest;
    Decoder decoders[2];
    const Display displays[2];
    float* dkl;

    static int half_width(const Tile& tile) { return round_up((tile.columns.size() + 1) / 2); }
    INLINE ptrdiff_t after(ptrdiff_t slot) const { return slot + slot_size == ring ? 0 : slot + slot_size; }
    INLINE ptrdiff_t before(ptrdiff_t slot) const { return (slot ? slot : ring) - slot_size; }

    void remember(const float* now, float* history) const {
        ptrdiff_t slot = oldest;
        for (int i = 0; i < frames.repeats; ++i, slot = after(slot))
            for (int x = 0; x < half; x += LANES) store_pack(history + slot + x * AXES, LANES, load_pack<AXES>(now + x, ROW));
    }

    static INLINE void store_sides(float* out, const Planes& planes) {
        EACH(i, PLANES) store(out + i / CHANNELS * PACKED + i % CHANNELS * LANES, planes[i]);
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

    INLINE void prepare(float* history, ptrdiff_t slot, float* transients) const {
        const Planes sum = add_between(history, slot, weigh(load_pack<AXES>(history + slot, LANES), m.taps, {}));
        EACH(i, PLANES) store(waiting(history + slot, transients, i), sum[i]);
    }

    void prepare_first(float* history) const {
        for (int x = 0; x < half; x += LANES) prepare(history + x * AXES, oldest, history + ring + 2 * x);
    }

    STEP void filter_and_prepare(const float* now, float* history, float* out, size_t next_row) const {
        float* transients = history + ring;
        const ptrdiff_t next = after(oldest);
        for (const float* end = now + half; now < end; now += LANES, out += CHANNELS * LANES, history += AXES * LANES, transients += 2 * LANES) {
            prefetch(transients, next_row * sizeof(float), 2 * sizeof(V));
            prefetch(history + oldest, next_row * sizeof(float), AXES * sizeof(V));
            const Axes frame = load_pack<AXES>(now, ROW), ends = frame + load_pack<AXES>(history + oldest, LANES);
            store_pack(history + oldest, LANES, frame);
            store_sides(out, add_between(history, oldest, weigh(ends, m.taps, {})));
            prepare(history, next, transients);
        }
    }

    STEP void complete(const float* now, float* history, float* out) const {
        float *slot = history + oldest, *transients = history + ring;
        for (const float* end = now + half; now < end; now += LANES, out += CHANNELS * LANES, slot += AXES * LANES, transients += 2 * LANES) {
            Planes sum;
            EACH(i, PLANES) sum[i] = load(waiting(slot, transients, i));
            const Axes frame = load_pack<AXES>(now, ROW);
            store_pack(slot, LANES, frame);
            store_sides(out, weigh(frame, m.taps, sum));
        }
    }

    static INLINE float* waiting(float* slot, float* transients, int plane) {
        const int side = plane / CHANNELS, channel = plane % CHANNELS;
        return channel < 3 ? slot + (3 * side + channel) * LANES : transients + side * LANES;
    }
};

}  // namespace
}  // namespace cvvdp
