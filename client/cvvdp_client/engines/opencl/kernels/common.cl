// The OpenCL engine: ColorVideoVDP for a GPU. The definition is the PyTorch code in
// `cvvdp_core/steps/`. Tests hold this copy to it, and every number of the metric arrives from the Plan.
//
// Data flow, for a block of up to BLOCK frames. `stream.py` launches the first three for the reference, and then all of
// them for each test in turn.
//   resize_across      channels.cl  code values -> rows of the comparison's width. Only for a side that is resized.
//   temporal_channels  channels.cl  code values or those rows -> light -> four channels, which are level 0
//   reduce             pyramid.cl   a Gaussian level -> the next one
//   score_band         bands.cl     two levels of both sides -> contrast, masking -> sums of D squared, and heat
//   score_base_band    bands.cl     the last level -> the same
//   add_expanded       pyramid.cl   adds the bands' heat up, from coarse to fine. Only for a heat map.
// The fast mode (fast.cl) gets level 1 from `reduce_light` and `temporal_channels`. It then either bounds band 0 with
// `bound_band`, or makes level 0 and scores it as above.
// Each work-group leaves one sum, and the host adds those in order, so no result depends on the device's timing.
//
// Memory layout. Neighbouring work-items take neighbouring columns, so their loads and stores coalesce.
//   samples  [frame] three planes end to end, for each side
//   history  [slot][axis][row][column] of DKL, for each side. It is split by rows to fit the largest buffer.
//   level    [frame][row][column] of float4, one value for each channel. The tests take turns at one set.
//   results  every group's sum, then each band's heat [frame][row][column]. One read brings back what is wanted.
//
// `reduce` and `score_band` give each group a strip of GROUP columns, which it walks down a row at a time. The filters
// run down the strip in registers, and across it through local memory. So a level is read little more than once.
// Where a column's filters would need over 96 registers, two work-items share it, so that more groups fit on a core.
//
// Precision. Only built-ins whose error the standard bounds are used, and the tests push each to its bound.
//
// `program.py` defines the other names in capitals, and joins the files.

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("unroll") for (int i = 0; i < (n); ++i)
#define IN_GROUPS __kernel __attribute__((reqd_work_group_size(GROUP, 1, 1)))
#define IN_PAIRS __kernel __attribute__((reqd_work_group_size(2 * GROUP, 1, 1)))

#ifndef divide  // the tests replace it, since they cannot replace an operator
#define divide(a, b) ((a) / (b))
#endif

typedef float8 Both;  // the test's four channels, then the reference's

// x^p for x > 0.
#define power(x, p) exp2(log2(x) * (p))

// Where pixel (y, x) of a frame lies in a level of `size`, whose x is its width.
INLINE ulong place(int2 size, int frame, int y, int x) { return ((ulong)frame * size.y + y) * size.x + x; }

INLINE int2 halved(int2 size) { return (size + 1) >> 1; }

INLINE Both load_both(__global const float4* test, __global const float4* ref, ulong at) {
    return (Both)(test[at], ref[at]);
}

// The sum of the first GROUP work-items' values, always in the same order. All of the group must call it.
INLINE float4 group_sum(float4 value, __local float4* scratch) {
    const int item = get_local_id(0);
    barrier(CLK_LOCAL_MEM_FENCE);
    if (item < GROUP) scratch[item] = value;
    for (int half_count = GROUP / 2; half_count; half_count /= 2) {
        barrier(CLK_LOCAL_MEM_FENCE);
        if (item < half_count) scratch[item] += scratch[item + half_count];
    }
    barrier(CLK_LOCAL_MEM_FENCE);
    return scratch[0];
}

// Drivers allocate a buffer when a kernel first uses it. This finds a lack of memory before any frame is taken.
__kernel void reserve(__global float* buffer) { buffer[0] = 0.0f; }
