#pragma once

#include "common/buffer.hpp"
#include "simd/kernels.hpp"

namespace aem {

// Factorises a symmetric positive semi-definite A so that its (pseudo-)inverse is X' X.
// Vectors and rows have padded(size) values, zero in the padding.
class SymmetricSolver {
public:
    SymmetricSolver(const simd::Kernels& kernels, int size, bool always_svd);

    // `fill` writes A to the array that it is given. It is called again if Cholesky's method, which
    // destroys A, gives way to the singular value decomposition. A is zero further than `band` from
    // its diagonal.
    template <class Fill>
    void factorise(int band, Fill fill) {
        band_ = band;
        fill(factor_.data());
        by_svd_ = always_svd_ ||
                  !kernels_.cholesky(size_, band_, stride_, factor_.data(), diagonal_.data());
        if (!by_svd_) return;
        if (!always_svd_) fill(factor_.data());
        decompose();
    }

    void half_solve(double* x);            // x <- X x
    void solve(double* x);                 // x <- X' X x
    void half_inverse(double* out) const;  // X

private:
    void decompose();

    const simd::Kernels& kernels_;
    int size_, stride_, band_ = 0;
    bool always_svd_, by_svd_ = false;
    Buffer factor_, diagonal_;
};

}  // namespace aem
