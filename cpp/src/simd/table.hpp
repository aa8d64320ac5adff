// Builds the table of kernels for one vector type.
#pragma once

#include "dense.hpp"
#include "lanes.hpp"
#include "panels.hpp"
#include "radial.hpp"
#include "reflection.hpp"

namespace aem::simd {

// Read from position 7 - n, this is zero in lanes 0 to n and one after.
constexpr double kStep[16] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};

template <class P>
constexpr Kernels make_kernels(const char* name) {
    return {name,
            reflect<P>,
            bessels<P>,
            decays<P>,
            multiply<P>,
            gram<P>,
            cholesky<P>,
            solve_lower<P>,
            solve_upper<P>,
            invert_lower<P>,
            square_times<P>,
            kLanes<P>,
            whiten<P>,
            kPanelKernels<P, float>,
            kPanelKernels<P, double>};
}

}  // namespace aem::simd
