#pragma once

#include <string>
#include <vector>

namespace aem {

namespace simd {
struct Kernels;
}

// The vector instruction sets that this processor can run, fastest first:
// some of "avx512", "avx2" and "neon", then "portable".
std::vector<std::string> instruction_sets();

// The arithmetic for one of those. The empty name gives the fastest.
const simd::Kernels& kernels(const std::string& instruction_set = "");

}  // namespace aem
