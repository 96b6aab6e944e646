// Decoding turns code values into R'G'B' at the size of the comparison, a row at a time. It enlarges the chroma,
// applies the matrix, and resizes if the Plan asks for that. See `cvvdp_core/steps/decoding.py`.
#pragma once

#include "memory.hpp"

namespace cvvdp {
namespace {

// Loads one vector of samples as floats.
template <typename Sample>
INLINE Floats widen(const Sample* in) {
#if defined(__AVX512F__)  // GCC would convert one sample at a time here, and half a vector at a time with AVX2.
    if constexpr (sizeof(Sample) == 1)
        return to_floats((Ints)_mm512_maskz_cvtepu8_epi32(0xffff, _mm_loadu_si128((const __m128i*)in)));
    if constexpr (sizeof(Sample) == 2)
        return to_floats((Ints)_mm512_maskz_cvtepu16_epi32(0xffff, _mm256_loadu_si256((const __m256i*)in)));
#elif defined(__AVX2__)
    if constexpr (sizeof(Sample) == 1)
        return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)in)));
    if constexpr (sizeof(Sample) == 2)
        return _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i*)in)));
#endif
    typedef Sample Samples __attribute__((vector_size(sizeof(Sample) * LANES)));
    Samples samples;
    __builtin_memcpy(&samples, in, sizeof samples);
    if constexpr (sizeof(Sample) == 4) return samples;
    else return to_floats(__builtin_convertvector(samples, Ints));
}

// Calls use(x, vector) until the row is covered. Nothing past the row is read, so the last vector may overlap.
template <typename Sample, typename Use>
INLINE void each_vector(const Sample* in, int count, ptrdiff_t lookahead, Use use) {
    if (count < LANES) {
        Sample padded[LANES] = {};
        __builtin_memcpy(padded, in, count * sizeof(Sample));
        return use(0, widen(padded));
    }
    for (ptrdiff_t x = 0; x < count - LANES; x += LANES) {
        prefetch(in + x, lookahead, 1);
        use(x, widen(in + x));
    }
    use(count - LANES, widen(in + count - LANES));
}

// Luma sample `at` lies `fraction` of the way from chroma sample `index` to the next, with `step` luma samples to each.
struct ChromaPosition {
    int index;
    float fraction;

    ChromaPosition(int at, int step) {
        const int twice = 2 * at + 1 + step;  // This counts from one chroma sample earlier, to stay positive.
        index = twice / (2 * step) - 1;
        fraction = float(twice % (2 * step)) / float(2 * step);
    }
};

class Decoder {
public:
    Decoder(const Decoding& decoding, const Plane* planes, Range columns, Arena& arena)
        : decoding(decoding), planes(planes), columns(columns), source(columns) {
        if (decoding.resized) {
            source = {decoding.width, 0};
            for (int k = 0; k < decoding.columns.taps; ++k)
                for (int x = columns.first; x < round_up(columns.end); ++x) {
                    const int index = decoding.columns.index[k * decoding.columns.stride + x];
                    source = {least(source.first, index), most(source.end, index + 1)};
                }
            unresized = arena.rows(3, source.size());
            resized_rows = arena.rows(3 * decoding.rows.taps);
            resized_row_numbers = arena.rows(1, decoding.rows.taps);
            for (int k = 0; resized_row_numbers && k < decoding.rows.taps; ++k) resized_row_numbers[k] = -1;
        }
        line = arena.rows(1, source.size());
        chroma = arena.rows(4, source.size());
    }

    // Writes row y as three plain rows: R', G' and B'.
    void row(int y, float* out) {
        const int width = columns.size(), stride = PLAIN_ROW;
        if (!decoding.resized) return source_row(y, out, stride);
        for (int k = 0; k < decoding.rows.taps; ++k) {
            const float* tap = resized_across(decoding.rows.index[k * decoding.rows.stride + y]);
            const float weight = decoding.rows.weight[k * decoding.rows.stride + y];
            for (int x = 0; x < width; x += LANES) {
                const Pack<3> term = load_pack<3>(tap + x, stride) * weight;
                store_pack(out + x, stride, k ? load_pack<3>(out + x, stride) + term : term);
            }
        }
    }

private:
    const Decoding& decoding;
    const Plane* planes;
    Range columns, source;          // the columns to produce, and those of the frame that they need
    int held_chroma[2] = {-1, -1};  // the numbers of the two rows that `chroma` holds, enlarged across
    float *line, *chroma, *unresized = nullptr, *resized_rows = nullptr, *resized_row_numbers = nullptr;

    // Calls use(x, vector) along a row of a plane, with the code values clipped and the code of zero subtracted.
    template <typename Use>
    INLINE void read(int plane, int y, int first, int count, Use use) const {
        const Plane& samples = planes[plane];
        const char* in = samples.data + y * samples.stride + ptrdiff_t(first) * samples.depth;
        const Floats low = all(decoding.low[plane]), high = all(decoding.high[plane]), zero = all(decoding.zero[plane]);
        const auto centre = [&](ptrdiff_t x, Floats code) INLINED { use(x, min(max(code, low), high) - zero); };
        const ptrdiff_t lookahead = 2 * samples.stride;
        if (samples.depth == 1) each_vector(reinterpret_cast<const uint8_t*>(in), count, lookahead, centre);
        else if (samples.depth == 2) each_vector(reinterpret_cast<const uint16_t*>(in), count, lookahead, centre);
        else each_vector(reinterpret_cast<const float*>(in), count, lookahead, centre);
    }

    // Writes row y as R'G'B' at the frame's own size.
    NOINLINE void source_row(int y, float* out, ptrdiff_t stride) {
        const ptrdiff_t apart = Arena::stride(source.size());
        const ChromaPosition down(y + decoding.phase_y, decoding.step_y);
        const float fraction = down.fraction, *above = chroma_row(down.index);
        const float* below = fraction > 0 ? chroma_row(down.index + 1) : above;
        const Pack<9> weights = spread<9>(decoding.to_rgb);
        const auto convert = [&, above, below, fraction, out, stride](ptrdiff_t x, Floats luma) INLINED {
            const Pack<2> upper = load_pack<2>(above + x, apart);
            const Pack<2> cb_cr = (load_pack<2>(below + x, apart) - upper) * fraction + upper;
            store_pack(out + x, stride, mix(weights, {luma, cb_cr[0], cb_cr[1]}));
        };
        read(0, y, source.first, source.size(), convert);
    }

    // Returns row y of Cb, followed by that of Cr, both enlarged across.
    const float* chroma_row(int y) {
        y = bound(y, 0, (decoding.height - 1) / decoding.step_y);
        const int apart = Arena::stride(source.size());
        float* rows = chroma + y % 2 * 2 * apart;
        for (int plane = 1; plane < 3 && held_chroma[y % 2] != y; ++plane)
            enlarge_across(plane, y, rows + (plane - 1) * apart);
        held_chroma[y % 2] = y;
        return rows;
    }

    NOINLINE void enlarge_across(int plane, int y, float* out) const {
        const int step = decoding.step_x, phase = decoding.phase_x;
        const int start = source.first + phase, first = most(start / step - 1, 0);
        const int count = least((source.end - 1 + phase) / step + 2, (decoding.width + step - 1) / step) - first;
        read(plane, y, first, count, [to = line](ptrdiff_t x, Floats code) INLINED { store(to + x, code); });
        line[-1] = line[0];
        line[count] = line[count - 1];
        const float* in = line + (start / step - first);
        if (step == 1) {
            copy(out, in, source.size());
        } else if (step == 2) {
            for (int x = 0, end = source.size() + 1; 2 * x < end; x += LANES) {
                const Floats middle = load(in + x) * 0.75f;
                float* const to = out - start % 2 + 2 * x;
                store_interleaved(to, to + LANES, middle + load(in + x - 1) * 0.25f, middle + load(in + x + 1) * 0.25f);
            }
        } else {
            for (int x = 0; x < source.size(); ++x) {
                const ChromaPosition across(start + x, step);
                const float* left = line + (across.index - first);
                out[x] = left[0] + (left[1] - left[0]) * across.fraction;
            }
        }
    }

    // Returns row y of the frame, resized across. Recent rows are kept, because several output rows use each one.
    const float* resized_across(int y) {
        const int slot = y % decoding.rows.taps, stride = PLAIN_ROW, apart = Arena::stride(source.size());
        float* out = resized_rows + size_t(3) * slot * stride;
        if (resized_row_numbers[slot] == float(y)) return out;
        resized_row_numbers[slot] = float(y);
        source_row(y, unresized, apart);
        for (int x = 0; x < columns.size(); x += LANES) {
            Pack<3> sum = {};
            for (int k = 0; k < decoding.columns.taps; ++k) {
                const int at = k * decoding.columns.stride + columns.first + x;
                Ints index;
                __builtin_memcpy(&index, decoding.columns.index + at, sizeof index);
                index -= source.first;
                sum = TableWindow<3>(unresized, apart, index[0])(index) * load(decoding.columns.weight + at) + sum;
            }
            store_pack(out + x, stride, sum);
        }
        return out;
    }
};

}  // namespace
}  // namespace cvvdp
