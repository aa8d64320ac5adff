// What the data tell of the later parameters together, when the earlier ones are free.
#pragma once

#include <cstddef>

#include "simd/kernels.hpp"

namespace aem {

// With A = J' J + diag(prior) = U' U, freeing the first k parameters leaves the Schur complement
// U[k:, k:]' U[k:, k:]. A common change to all the others then has, from the data, the precision
// out[k] + out[k + 1] + ..., so one factorisation serves every k.
//
// For `count` soundings: jacobian[data][size], prior[size] and out[size]. A Jacobian that is not
// finite tells nothing.
void precision_steps(const simd::Kernels& kernels, std::size_t count, int data, int size,
                     const double* jacobian, const double* prior, double* out);

}  // namespace aem
