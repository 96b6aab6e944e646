// The temporal filters turn three DKL axes into four channels. The sustained channels see what stays, and the transient
// one sees flicker and motion. See `cvvdp_core/steps/temporal.py`.
#pragma once

#include "memory.hpp"

namespace cvvdp {
namespace {

constexpr int AXES = 3;  // of DKL
constexpr int TRANSIENT = 3;  // among the channels

struct History {
    float* ring;        // [slot][vector][axis][lane], with one past frame in each slot
    float* transients;  // the waiting sums of Y-transient, for which a slot has no room
};

// Filters half a row. Reading the history is limited by memory bandwidth, so it is done only on every other frame.
// `filter` then also adds up the history's part of the next frame's result, and leaves these sums waiting in the slot
// that the next frame will replace. On that frame, `complete` only adds the newest tap.
//
// The new frame `now` is a plain row for each of the first `axes` axes, and `out` is packed or plain.
template <int axes, bool is_packed>
class Temporal {
public:
    Temporal(const Plan& plan, int64_t position, int width, Arena& arena)
        : slots(plan.filter_length - 1), width(width), slot_size(ptrdiff_t(width) * axes), ring_size(slots * slot_size),
          oldest(slots ? position % slots : 0), taps(arena.rows(1, plan.filter_length * CHANNELS * LANES)) {
        for (int i = 0; taps && i < plan.filter_length * CHANNELS; ++i) store(taps + i * LANES, all(plan.taps[i]));
    }

    static constexpr ptrdiff_t place(ptrdiff_t x, int channel = 0) {
        return is_packed ? x * CHANNELS + channel * LANES : x + channel * PLAIN_ROW;
    }

    void remember(const float* now, History history, int repeats) const {
        for (int k = 0; k < repeats; ++k)
            for (int x = 0; x < width; x += LANES)
                store_pack(history.ring + slot(k) + x * axes, LANES, load_pack<axes>(now + x, PLAIN_ROW));
    }

    void filter_image(const float* now, float* out) const {
        for (int x = 0; x < width; x += LANES) put(out, x, weigh(load_pack<axes>(now + x, PLAIN_ROW), 0, {}));
    }

    // Leaves the waiting sums for the first frame that is scored, by running `filter` on the frame before it. Other
    // code could round differently, and a frame's bits would then depend on where the scoring started. It overwrites
    // `out`, and the plain rows of `spare`.
    void prepare(History history, float* spare, float* out) const {
        const Temporal earlier(*this, (oldest + slots - 1) % slots);
        for (int x = 0; x < width; x += LANES)
            store_pack(spare + x, PLAIN_ROW, load_pack<axes>(history.ring + earlier.slot(0) + x * axes, LANES));
        earlier.filter(spare, history, out, history);
    }

    // Filters this frame from the sums that wait for it.
    NOINLINE void complete(const float* now, History history, float* out) const {
        const Temporal self = *this;  // No store can alias a local copy, so its members stay in registers.
        for (ptrdiff_t x = 0; x < self.width; x += LANES) {
            Channels sums = {};
            EACH_OF(i, channels) sums[i] = load(self.waiting_sum(history, x, i));
            const Pack<axes> frame = load_pack<axes>(now + x, PLAIN_ROW);
            store_pack(history.ring + self.slot(0) + x * axes, LANES, frame);
            put(out, x, self.weigh(frame, 0, sums));
        }
    }

    // Filters this frame from the whole history, and leaves the sums for the next. On the way it fetches what
    // `complete` will need of the `other` history.
    void filter(const float* now, History history, float* out, History other) const {
        // The two unrolled lengths cover the rates above 16 and up to 32 frames per second.
        if (slots == 6) filter_unrolled<6>(now, history, out, other);
        else if (slots == 8) filter_unrolled<8>(now, history, out, other);
        else filter_any(now, history, out, other);
    }

private:
    static constexpr int channels = axes == AXES ? EVERY : ACHROMATIC;
    const int slots, width;
    const ptrdiff_t slot_size, ring_size, oldest;
    float* const taps;  // [filter_length][CHANNELS][lane]

    Temporal(const Temporal& other, ptrdiff_t oldest)
        : slots(other.slots), width(other.width), slot_size(other.slot_size), ring_size(other.ring_size),
          oldest(oldest), taps(other.taps) {}

    // Returns the offset of a frame in the ring, counting from the oldest, which the new frame replaces.
    INLINE ptrdiff_t slot(int i) const { return (oldest + i - (oldest + i < slots ? 0 : slots)) * slot_size; }
    INLINE ptrdiff_t after(ptrdiff_t slot) const { return slot + slot_size == ring_size ? 0 : slot + slot_size; }
    INLINE ptrdiff_t before(ptrdiff_t slot) const { return (slot ? slot : ring_size) - slot_size; }
    INLINE Floats tap(ptrdiff_t k, int channel) const { return load(taps + (k * CHANNELS + channel) * LANES); }

    // Y-sustained and Y-transient both filter the achromatic axis.
    static constexpr int axis_of(int channel) { return channel % AXES; }

    // Returns where the sum for this frame waits, or with `later` = 1, the sum for the next.
    INLINE float* waiting_sum(History history, ptrdiff_t x, int channel, int later = 0) const {
        if (channel == TRANSIENT) return history.transients + x;
        return history.ring + slot(later) + x * axes + axis_of(channel) * LANES;
    }

    static INLINE void put(float* out, ptrdiff_t x, const Channels& values) {
        EACH_OF(c, channels) store(out + place(x, c), values[c]);
    }

    INLINE Channels weigh(const Pack<axes>& frame, ptrdiff_t k, Channels sums) const {
        EACH_OF(i, channels) sums[i] += frame[axis_of(i)] * tap(k, i);
        return sums;
    }

    INLINE void prefetch_sums(History history, ptrdiff_t x) const {
        prefetch(waiting_sum(history, x, 0), 0, axes * sizeof(Floats));
        prefetch(waiting_sum(history, x, TRANSIENT), 0, sizeof(Floats));
    }

    // The taps are symmetric, so frames are weighted in pairs, from both ends inwards. Working on one axis at a time
    // lets the sums for this frame and the next share their loads.
    template <int count>
    NOINLINE void filter_unrolled(const float* now, History history, float* out, History other) const {
        const Temporal self = *this;
        for (ptrdiff_t x = 0; x < self.width; x += LANES) {
            self.prefetch_sums(other, x);
            EACH(axis, axes) {
                float* const at = history.ring + x * axes + axis * LANES;
                Pack<count + 1> frames;
                EACH(k, count) frames[k] = load(at + self.slot(k));
                frames[count] = load(now + axis * PLAIN_ROW + x);
                Pack<2> sustained = {}, transient = {};  // for this frame and the next
                EACH(k, count / 2 + 1) {
                    Pack<2> pair = {frames[k], frames[k + 1]};
                    if (k < count / 2) pair[0] += frames[count - k];
                    if (k < count / 2 && k) pair[1] += frames[count - k + 1];
                    sustained = pair * self.tap(k, axis) + sustained;
                    transient = pair * self.tap(k, TRANSIENT) + transient;
                }
                store(at + self.slot(0), frames[count]);
                store(out + place(x, axis), sustained[0]);
                store(self.waiting_sum(history, x, axis, 1), sustained[1]);
                if (axis) continue;
                store(out + place(x, TRANSIENT), transient[0]);
                store(self.waiting_sum(history, x, TRANSIENT), transient[1]);
            }
        }
    }

    // This does the same for any length of filter.
    NOINLINE void filter_any(const float* now, History history, float* out, History other) const {
        const Temporal self = *this;
        for (ptrdiff_t x = 0; x < self.width; x += LANES) {
            self.prefetch_sums(other, x);
            const auto frame = [&](ptrdiff_t slot)
                                   INLINED { return load_pack<axes>(history.ring + slot + x * axes, LANES); };
            const auto add_others = [&](ptrdiff_t skipped, Channels sums) INLINED {
                ptrdiff_t early = self.after(skipped), late = self.before(skipped), k = 1;
                for (; early != late; early = self.after(early), late = self.before(late))
                    sums = self.weigh(frame(early) + frame(late), k++, sums);
                return self.weigh(frame(early), k, sums);
            };
            const Pack<axes> newest = load_pack<axes>(now + x, PLAIN_ROW), ends = newest + frame(self.slot(0));
            store_pack(history.ring + self.slot(0) + x * axes, LANES, newest);
            put(out, x, add_others(self.slot(0), self.weigh(ends, 0, {})));
            const Channels next = add_others(self.slot(1), self.weigh(frame(self.slot(1)), 0, {}));
            EACH_OF(i, channels) store(self.waiting_sum(history, x, i, 1), next[i]);
        }
    }
};

}  // namespace
}  // namespace cvvdp
