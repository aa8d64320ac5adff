// 64-bit Arm. A pack is two of its 32 registers, as one would leave most of its pipelines idle.
#include <arm_neon.h>

#include "table.hpp"

namespace aem::simd {
namespace {

struct Pack {
    static constexpr int kWidth = 4;
    float64x2_t low, high;

    Pack() = default;
    Pack(float64x2_t first, float64x2_t second) : low(first), high(second) {}
    explicit Pack(double value) : low(vdupq_n_f64(value)), high(low) {}
    static Pack load(const double* from) { return {vld1q_f64(from), vld1q_f64(from + 2)}; }
    static Pack widened(const float* from) {
        return {vcvt_f64_f32(vld1_f32(from)), vcvt_f64_f32(vld1_f32(from + 2))};
    }
    static Pack ones_after(int lane) { return load(kStep + 7 - lane); }
    float64x2_t folded() const { return vaddq_f64(low, high); }
    double sum() const { return vaddvq_f64(folded()); }

    void store(double* to) const {
        vst1q_f64(to, low);
        vst1q_f64(to + 2, high);
    }

    static Pack lane_sums(const Pack* p) {
        return {vpaddq_f64(p[0].folded(), p[1].folded()), vpaddq_f64(p[2].folded(), p[3].folded())};
    }

    friend Pack operator+(Pack a, Pack b) {
        return {vaddq_f64(a.low, b.low), vaddq_f64(a.high, b.high)};
    }
    friend Pack operator-(Pack a, Pack b) {
        return {vsubq_f64(a.low, b.low), vsubq_f64(a.high, b.high)};
    }
    friend Pack operator*(Pack a, Pack b) {
        return {vmulq_f64(a.low, b.low), vmulq_f64(a.high, b.high)};
    }
    friend Pack operator/(Pack a, Pack b) {
        return {vdivq_f64(a.low, b.low), vdivq_f64(a.high, b.high)};
    }
    friend Pack root(Pack a) { return {vsqrtq_f64(a.low), vsqrtq_f64(a.high)}; }
    friend Pack plus_product(Pack a, Pack b, Pack c) {
        return {vfmaq_f64(c.low, a.low, b.low), vfmaq_f64(c.high, a.high, b.high)};
    }
    friend Pack minus_product(Pack a, Pack b, Pack c) {
        return {vfmsq_f64(c.low, a.low, b.low), vfmsq_f64(c.high, a.high, b.high)};
    }
};

}  // namespace

const Kernels kNeon = make_kernels<Pack>("neon");

}  // namespace aem::simd
