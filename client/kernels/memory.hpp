// Allocates and addresses rows, and brings them into the cache in time. The map in kernels.cpp shows the layouts.
#pragma once

#include <new>

#include "vector.hpp"

namespace cvvdp {
namespace {

// Hands out rows from one buffer, each with room on both sides for edges and for a vector's overhang.
// With no buffer, it only adds up their size.
struct Arena {
    static constexpr int PAD = 2 * WIDEST;
    float* base;
    size_t used = 0;

    static constexpr int stride(int width) { return (width + WIDEST - 1) / WIDEST * WIDEST + 2 * PAD + WIDEST; }

    float* rows(int count, int width = TILE_WIDTH + 2 * MARGIN) {
        float* first = base ? base + used + PAD : nullptr;
        used += size_t(count) * stride(width);
        return first;
    }
};

// An object for each side, on the stack. None of them needs a destructor.
template <typename T>
class Several {
public:
    Several() {}

    template <typename... Arguments>
    T& add(Arguments&&... arguments) { return *new (items + count++) T(arguments...); }

    INLINE T& operator[](int i) { return items[i]; }
    INLINE T* begin() { return items; }
    INLINE T* end() { return items + count; }

private:
    union { T items[1 + MOST_TESTS]; };
    int count = 0;
};

// The floats from one plain row to the next. As it is a constant, every channel is a fixed offset from one pointer.
constexpr int PLAIN_ROW = Arena::stride(TILE_WIDTH + 2 * MARGIN);

// The floats from one packed row to the next. A packed row takes the room of four plain ones.
constexpr int PACKED_ROW = CHANNELS * PLAIN_ROW;

INLINE Channels load_packed(const float* row, ptrdiff_t x) { return load_pack<CHANNELS>(row + x * CHANNELS, LANES); }

template <int channels = EVERY>
INLINE void store_packed(float* row, ptrdiff_t x, const Channels& values) {
    EACH_OF(c, channels) store(row + x * CHANNELS + c * LANES, values[c]);
}

// Returns where the vector that starts at column x lies in a level.
INLINE size_t level_offset(int width, int y, int x) { return (size_t(y) * padded_width(width) + x) * CHANNELS; }

// Stores to an aligned address, bypassing the cache. Other threads are sure to see it only after `end_streaming`.
INLINE void stream(float* p, Floats x) {
#if defined(__AVX512F__)
    _mm512_stream_ps(p, x);
#elif defined(__AVX2__)
    _mm256_stream_ps(p, x);
#else
    store(p, x);
#endif
}

INLINE void end_streaming() {
#if defined(__AVX2__)
    _mm_sfence();
#endif
}

// Fetches the input of the next row, which is history or a level, while the arithmetic of this row goes on. A burst of
// requests would stall on the processor's queue of cache misses, so each loop asks for a share in proportion to its
// time. The addresses are only hints, and may run past the end of the data.
struct Prefetcher {
    // The cache lines that each loop asks for in one turn, with vectors of 8 lanes. They were tuned by measurement.
    static constexpr int DISPLAY = 1, CONTRAST = 2, BLUR = 1, POWER = 1, POOLING = 1;
    static constexpr int REDUCE = 2;  // only in the fast mode
    // The lines for one vector of pixels: each share times its loop's passes over a row, over the vectors in a turn.
    static constexpr int LINES = DISPLAY + CONTRAST + BLUR * CHANNELS / 3 + POWER * 2 * CHANNELS / 4 + POOLING;
    uintptr_t at = reinterpret_cast<uintptr_t>(this), step = 0;  // Until it is aimed, it stays on a line that is there.

    // Starts on `bytes` of data, to be fetched during one row of `width` pixels, with `lines` for each vector.
    void aim(const void* first, size_t bytes, int width, int lines = LINES) {
        at = reinterpret_cast<uintptr_t>(first);
        step = least(int(bytes * 8 / (lines * width)) + 1, 64);
    }

    template <int share>
    INLINE void fetch() {
        constexpr int lines = (share * LANES + 7) / 8;
        EACH(i, lines) __builtin_prefetch(reinterpret_cast<const void*>(at + 64 * i));
        at += step * share * LANES / 8;
    }
};

// The loops of a comparison fetch for both its sides.
struct Prefetchers {
    Prefetcher test, reference;

    template <int share>
    INLINE void fetch() { test.fetch<share>(), reference.fetch<share>(); }
};

INLINE void prefetch(const void* row, ptrdiff_t offset, size_t bytes) {
    const uintptr_t first = reinterpret_cast<uintptr_t>(row) + offset;
    for (size_t i = 0; i < bytes; i += 64) __builtin_prefetch(reinterpret_cast<const void*>(first + i));
}

}  // namespace
}  // namespace cvvdp
