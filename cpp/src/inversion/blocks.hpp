// Each sounding's own block of a whole survey's equations.
//
// A block A, [size][size], is kept as the upper triangle of a root R, with A = R' R, in single
// precision. That takes a quarter of the memory, and however R is rounded, A stays symmetric and is
// never indefinite.
#pragma once

#include "common/buffer.hpp"
#include "simd/kernels.hpp"

namespace aem {

// Working storage for one thread.
class Blocks {
public:
    Blocks(const simd::Kernels& kernels, int size);

    // The values that a root takes.
    static int root_size(int size) { return size * (size + 1) / 2 + simd::padded(1) - 1; }

    // Of a positive semi-definite matrix. It is NaN if the matrix is not finite.
    void root(const double* matrix, float* out);

    // A root of the inverse of R' R + lambda hessian + diag(extra), and that sum's diagonal. The
    // first two terms count only among the parameters that are `free`.
    void inverse_root(const float* root, const double* hessian, double lambda, const double* extra,
                      const bool* free, float* out, double* diagonal);

    // out = R' R x
    void square_times(const float* root, const double* x, double* out);

private:
    // Cholesky's method, on `matrix_`. If that is not finite, `root` is filled with NaN.
    bool factorise(float* root);

    const simd::Kernels& kernels_;
    int size_, stride_;
    Buffer matrix_, other_, vector_, work_, product_;
};

}  // namespace aem
