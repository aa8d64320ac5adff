// Each sounding's own block of a whole survey's equations.
//
// A block A is kept as a root R, with A = R' R, in single precision. That halves the memory, and
// however R is rounded, A stays symmetric and is never indefinite. All are [size][size].
#pragma once

#include "common/buffer.hpp"
#include "inversion/symmetric_solver.hpp"

namespace aem {

// Working storage for one thread.
class Blocks {
public:
    Blocks(const simd::Kernels& kernels, int size);

    // Of a positive semi-definite matrix. It is NaN if the matrix is not finite.
    void root(const double* matrix, float* out);

    // A root of the inverse of R' R + lambda hessian + diag(extra), and that sum's diagonal. The
    // first two terms count only among the parameters that are `free`.
    void inverse_root(const float* root, const double* hessian, double lambda, const double* extra,
                      const bool* free, float* out, double* diagonal);

    // out = R' R x
    void square_times(const float* root, const double* x, double* out);

private:
    const simd::Kernels& kernels_;
    int size_, stride_;
    SymmetricSolver solver_;
    Buffer matrix_, vector_;
};

}  // namespace aem
