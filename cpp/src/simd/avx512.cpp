// GCC 12 takes the undefined vectors inside its own intrinsics for mistakes.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

#include <immintrin.h>

#include "table.hpp"

namespace aem::simd {
namespace {

struct Pack {
    static constexpr int kWidth = 8;
    __m512d v;

    Pack() = default;
    Pack(__m512d value) : v(value) {}
    explicit Pack(double value) : v(_mm512_set1_pd(value)) {}
    static Pack load(const double* from) { return _mm512_loadu_pd(from); }
    static Pack widened(const float* from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }
    static Pack ones_after(int lane) { return load(kStep + 7 - lane); }
    void store(double* to) const { _mm512_storeu_pd(to, v); }
    double sum() const { return _mm512_reduce_add_pd(v); }

    static Pack lane_sums(const Pack* p) {
        const auto pairs = [](Pack a, Pack b) {
            return Pack(_mm512_unpacklo_pd(a.v, b.v)) + Pack(_mm512_unpackhi_pd(a.v, b.v));
        };
        const auto halves = [](Pack a, Pack b) {
            return Pack(_mm512_shuffle_f64x2(a.v, b.v, 0x88)) +
                   Pack(_mm512_shuffle_f64x2(a.v, b.v, 0xdd));
        };
        return halves(halves(pairs(p[0], p[1]), pairs(p[2], p[3])),
                      halves(pairs(p[4], p[5]), pairs(p[6], p[7])));
    }

    friend Pack operator+(Pack a, Pack b) { return _mm512_add_pd(a.v, b.v); }
    friend Pack operator-(Pack a, Pack b) { return _mm512_sub_pd(a.v, b.v); }
    friend Pack operator*(Pack a, Pack b) { return _mm512_mul_pd(a.v, b.v); }
    friend Pack operator/(Pack a, Pack b) { return _mm512_div_pd(a.v, b.v); }
    friend Pack root(Pack a) { return _mm512_sqrt_pd(a.v); }
    friend Pack plus_product(Pack a, Pack b, Pack c) { return _mm512_fmadd_pd(a.v, b.v, c.v); }
    friend Pack minus_product(Pack a, Pack b, Pack c) { return _mm512_fnmadd_pd(a.v, b.v, c.v); }
};

}  // namespace

const Kernels kAvx512 = make_kernels<Pack>("avx512");

}  // namespace aem::simd
