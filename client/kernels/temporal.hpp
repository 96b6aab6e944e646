// The temporal filters, on a stretch of one row. See `stages/temporal.py`.
#pragma once

#include "memory.hpp"

namespace cvvdp {
namespace {

constexpr int AXES = 6;  // the test's three, then the reference's

struct History {
    float* ring;        // [slot][vector][axis][lane]
    float* transients;  // [vector][side][lane]: the sums of the channel that has no axis of its own
};

// Reading the history is bound by memory, so a pixel does it only on every other frame. It then also sums what the
// history gives the next frame, and leaves that in the slot which the next frame will replace.
//
// The new frame `now` is six plain rows, and `out` is a packed row for each side.
class Temporal {
public:
    Temporal(const Model& m, int64_t position, int width, Arena& arena)
        : slots(m.length - 1), width(width), slot_size(ptrdiff_t(width) * AXES), ring(slots * slot_size),
          oldest(slots ? position % slots : 0), taps(arena.rows(1, m.length * CHANNELS * LANES)) {
        for (int i = 0; taps && i < m.length * CHANNELS; ++i) store(taps + i * LANES, all(m.taps[i]));
    }

    void remember(const float* now, History history, int repeats) const {
        for (int age = 0; age < repeats; ++age)
            for (int x = 0; x < width; x += LANES)
                store_pack(history.ring + slot(age) + x * AXES, LANES, load_pack<AXES>(now + x, ROW));
    }

    void still(const float* now, float* out) const {
        for (int x = 0; x < width; x += LANES) store_sides(out, x, weigh(load_pack<AXES>(now + x, ROW), 0, {}));
    }

    // Leaves the sums for this frame, if no earlier one has.
    void prepare(History history) const {
        for (int x = 0; x < width; x += LANES) {
            Planes sums = {};
            for (int k = 0; k < slots; ++k)
                sums = weigh(load_pack<AXES>(history.ring + slot(k) + x * AXES, LANES), k, sums);
            EACH(i, PLANES) store(waiting(history, x, i), sums[i]);
        }
    }

    // Filters this frame from the sums that wait for it.
    STEP void complete(const float* now, History history, float* out) const {
        const Temporal self = *this;  // no store can change a copy, so it stays in registers
        for (ptrdiff_t x = 0; x < self.width; x += LANES) {
            Planes sums;
            EACH(i, PLANES) sums[i] = load(self.waiting(history, x, i));
            const Pack<AXES> frame = load_pack<AXES>(now + x, ROW);
            store_pack(history.ring + self.slot(0) + x * AXES, LANES, frame);
            store_sides(out, x, self.weigh(frame, 0, sums));
        }
    }

    // Filters this frame from the whole history, and leaves the sums for the next. On the way it fetches what
    // `complete` will need of the `other` history.
    void filter(const float* now, History history, float* out, History other) const {
        if (slots == 6) filter_with<6>(now, history, out, other);  // the commonest rates are unrolled
        else if (slots == 8) filter_with<8>(now, history, out, other);
        else filter_any(now, history, out, other);
    }

private:
    using Planes = Pack<PLANES>;
    const int slots, width;
    const ptrdiff_t slot_size, ring, oldest;
    float* const taps;  // [length][CHANNELS][lane]

    INLINE ptrdiff_t slot(int age) const { return (oldest + age - (oldest + age < slots ? 0 : slots)) * slot_size; }
    INLINE ptrdiff_t after(ptrdiff_t slot) const { return slot + slot_size == ring ? 0 : slot + slot_size; }
    INLINE ptrdiff_t before(ptrdiff_t slot) const { return (slot ? slot : ring) - slot_size; }
    INLINE V tap(ptrdiff_t k, int channel) const { return load(taps + (k * CHANNELS + channel) * LANES); }

    // The last channel filters the first axis.
    static constexpr int axis_of(int plane) { return plane / CHANNELS * 3 + plane % CHANNELS % 3; }

    INLINE float* waiting(History history, ptrdiff_t x, int plane, int age = 0) const {
        if (plane % CHANNELS == 3) return history.transients + 2 * x + plane / CHANNELS * LANES;
        return history.ring + slot(age) + x * AXES + axis_of(plane) * LANES;
    }

    INLINE Planes weigh(const Pack<AXES>& frame, ptrdiff_t k, Planes sums) const {
        EACH(i, PLANES) sums[i] += frame[axis_of(i)] * tap(k, i % CHANNELS);
        return sums;
    }

    static INLINE float* place(float* out, ptrdiff_t x, int plane) {
        return out + plane / CHANNELS * PACKED + x * CHANNELS + plane % CHANNELS * LANES;
    }

    static INLINE void store_sides(float* out, ptrdiff_t x, const Planes& planes) {
        EACH(i, PLANES) store(place(out, x, i), planes[i]);
    }

    INLINE void fetch(History history, ptrdiff_t x) const {
        prefetch(waiting(history, x, 0), 0, AXES * sizeof(V));
        prefetch(waiting(history, x, 3), 0, 2 * sizeof(V));
    }

    // The taps are symmetric, so frames are weighed in pairs, from both ends inwards. One axis at a time, the two sums
    // share their loads.
    template <int count>
    STEP void filter_with(const float* now, History history, float* out, History other) const {
        const Temporal self = *this;
        for (ptrdiff_t x = 0; x < self.width; x += LANES) {
            self.fetch(other, x);
            EACH(axis, AXES) {
                float* const at = history.ring + x * AXES + axis * LANES;
                const int plane = axis / 3 * CHANNELS + axis % 3;
                Pack<count + 1> frames;
                EACH(age, count) frames[age] = load(at + self.slot(age));
                frames[count] = load(now + axis * ROW + x);
                Pack<2> sustained = {}, transient = {};  // for this frame and the next
                EACH(k, count / 2 + 1) {
                    Pack<2> pair = {frames[k], frames[k + 1]};
                    if (k < count / 2) pair[0] += frames[count - k];
                    if (k < count / 2 && k) pair[1] += frames[count - k + 1];
                    sustained = pair * self.tap(k, axis % 3) + sustained;
                    transient = pair * self.tap(k, 3) + transient;
                }
                store(at + self.slot(0), frames[count]);
                store(place(out, x, plane), sustained[0]);
                store(self.waiting(history, x, plane, 1), sustained[1]);
                if (axis % 3) continue;
                store(place(out, x, plane + 3), transient[0]);
                store(self.waiting(history, x, plane + 3), transient[1]);
            }
        }
    }

    STEP void filter_any(const float* now, History history, float* out, History other) const {
        const Temporal self = *this;
        for (ptrdiff_t x = 0; x < self.width; x += LANES) {
            self.fetch(other, x);
            const auto frame = [&](ptrdiff_t slot)
                                   INLINED { return load_pack<AXES>(history.ring + slot + x * AXES, LANES); };
            const auto add_others = [&](ptrdiff_t skipped, Planes sums) INLINED {
                ptrdiff_t early = self.after(skipped), late = self.before(skipped), k = 1;
                for (; early != late; early = self.after(early), late = self.before(late))
                    sums = self.weigh(frame(early) + frame(late), k++, sums);
                return self.weigh(frame(early), k, sums);
            };
            const Pack<AXES> newest = load_pack<AXES>(now + x, ROW), ends = newest + frame(self.slot(0));
            store_pack(history.ring + self.slot(0) + x * AXES, LANES, newest);
            store_sides(out, x, add_others(self.slot(0), self.weigh(ends, 0, {})));
            const Planes next = add_others(self.slot(1), self.weigh(frame(self.slot(1)), 0, {}));
            EACH(i, PLANES) store(self.waiting(history, x, i, 1), next[i]);
        }
    }
};

}  // namespace
}  // namespace cvvdp
