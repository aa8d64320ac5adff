// Cholesky's method for several matrices at once, one in each lane, in single precision. The
// contract is in kernels.hpp.
#pragma once

#include <math.h>

#include "kernels.hpp"

namespace aem::simd {

template <class P>
constexpr int kLanes = P::kWidth == 8 ? kMostLanes : 8;

template <class P>
struct Lanes {
#ifdef __GNUC__
    typedef float Vector __attribute__((vector_size(4 * kLanes<P>), aligned(4), may_alias));
    Vector v;
    void subtract_product(const Lanes& a, const Lanes& b) { v -= a.v * b.v; }
    void scale(const Lanes& a) { v *= a.v; }
    void fill(float value) { v = Vector{} + value; }
#else
    float v[kLanes<P>];
    void subtract_product(const Lanes& a, const Lanes& b) {
        for (int n = 0; n < kLanes<P>; ++n) v[n] -= a.v[n] * b.v[n];
    }
    void scale(const Lanes& a) {
        for (int n = 0; n < kLanes<P>; ++n) v[n] *= a.v[n];
    }
    void fill(float value) {
        for (int n = 0; n < kLanes<P>; ++n) v[n] = value;
    }
#endif
};

template <class P>
void whiten(int size, const float* shared, const float* noise, float* rows) {
    constexpr float kLeastPivot = 1e-5f;  // below this, rounding would decide it
    const auto row = [&](long long i) { return reinterpret_cast<Lanes<P>*>(rows) + i * size; };
    for (int j = 0; j < size; j += 3) {
        Lanes<P> inverse[3];
        const Lanes<P>* above[3] = {row(j), row(j + 1), row(j + 2)};
        for (int i = j; i <= size; i += 3) {
            Lanes<P>* own[3] = {row(i), row(i + 1), row(i + 2)};
            Lanes<P> tile[3][3];
            for (int a = 0; a < 3; ++a)
                for (int b = 0; b < 3; ++b) {
                    if (i < size)
                        tile[a][b].fill(shared[1LL * (i + a) * size + j + b]);
                    else
                        tile[a][b] = own[a][j + b];
                }
            for (int k = 0; k < j; ++k)
                for (int a = 0; a < 3; ++a)
                    for (int b = 0; b < 3; ++b) tile[a][b].subtract_product(own[a][k], above[b][k]);
            for (int a = 0; a < 3; ++a)
                for (int b = 0; b < 3; ++b) own[a][j + b] = tile[a][b];

            for (int b = 0; b < 3; ++b) {
                const int first = i == j ? b : 0;
                for (int a = first; a < 3; ++a)
                    for (int k = j; k < j + b; ++k)
                        own[a][j + b].subtract_product(own[a][k], above[b][k]);
                for (int n = 0; n < kLanes<P> && i == j; ++n) {
                    const float pivot = own[b][j + b].v[n] + noise[(j + b) * kLanes<P> + n];
                    inverse[b].v[n] = 1 / sqrtf(pivot > kLeastPivot ? pivot : kLeastPivot);
                }
                for (int a = first; a < 3; ++a) own[a][j + b].scale(inverse[b]);
            }
        }
    }
}

}  // namespace aem::simd
