#include <immintrin.h>

#include "table.hpp"

namespace aem::simd {
namespace {

struct Pack {
    static constexpr int kWidth = 4;
    __m256d v;

    Pack() = default;
    Pack(__m256d value) : v(value) {}
    explicit Pack(double value) : v(_mm256_set1_pd(value)) {}
    static Pack load(const double* from) { return _mm256_loadu_pd(from); }
    static Pack widened(const float* from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }
    static Pack ones_after(int lane) { return load(kStep + 7 - lane); }
    void store(double* to) const { _mm256_storeu_pd(to, v); }

    double sum() const {
        const __m128d half = _mm_add_pd(_mm256_castpd256_pd128(v), _mm256_extractf128_pd(v, 1));
        return _mm_cvtsd_f64(_mm_add_sd(half, _mm_unpackhi_pd(half, half)));
    }

    static Pack lane_sums(const Pack* p) {
        const __m256d a = _mm256_hadd_pd(p[0].v, p[1].v), b = _mm256_hadd_pd(p[2].v, p[3].v);
        return _mm256_add_pd(_mm256_permute2f128_pd(a, b, 0x20),
                             _mm256_permute2f128_pd(a, b, 0x31));
    }

    friend Pack operator+(Pack a, Pack b) { return _mm256_add_pd(a.v, b.v); }
    friend Pack operator-(Pack a, Pack b) { return _mm256_sub_pd(a.v, b.v); }
    friend Pack operator*(Pack a, Pack b) { return _mm256_mul_pd(a.v, b.v); }
    friend Pack operator/(Pack a, Pack b) { return _mm256_div_pd(a.v, b.v); }
    friend Pack root(Pack a) { return _mm256_sqrt_pd(a.v); }
    friend Pack plus_product(Pack a, Pack b, Pack c) { return _mm256_fmadd_pd(a.v, b.v, c.v); }
    friend Pack minus_product(Pack a, Pack b, Pack c) { return _mm256_fnmadd_pd(a.v, b.v, c.v); }
};

}  // namespace

const Kernels kAvx2 = make_kernels<Pack>("avx2");

}  // namespace aem::simd
