#include "common/instruction_set.hpp"

#include "common/error.hpp"
#include "simd/kernels.hpp"

#if defined(AEM_X86) && defined(_MSC_VER)
#include <immintrin.h>
#include <intrin.h>
#endif

namespace aem {
namespace {

std::vector<const simd::Kernels*> usable_kernels() {
    std::vector<const simd::Kernels*> found;
#if defined(AEM_X86) && defined(_MSC_VER)
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    const auto has = [](int bits, int bit) { return (bits >> bit & 1) != 0; };
    // The operating system must also save the wide registers.
    const auto saved = has(basic[2], 27) ? _xgetbv(0) : 0;
    const bool avx2 = (saved & 0x6) == 0x6 && has(basic[2], 12) && has(extended[1], 5);
    const bool avx512 = (saved & 0xe6) == 0xe6 && has(extended[1], 16) && has(extended[1], 17) &&
                        has(extended[1], 30) && has(extended[1], 31);
#elif defined(AEM_X86)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool avx512 = __builtin_cpu_supports("avx512f");
#endif
#ifdef AEM_X86
    if (avx2 && avx512) found.push_back(&simd::kAvx512);
    if (avx2) found.push_back(&simd::kAvx2);
#endif
#ifdef AEM_ARM
    found.push_back(&simd::kNeon);
#endif
    found.push_back(&simd::kPortable);
    return found;
}

}  // namespace

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
    for (const auto* set : usable_kernels()) names.emplace_back(set->name);
    return names;
}

const simd::Kernels& kernels(const std::string& instruction_set) {
    std::string choices;
    for (const auto* set : usable_kernels()) {
        if (instruction_set.empty() || instruction_set == set->name) return *set;
        choices += (choices.empty() ? "" : ", ") + std::string(set->name);
    }
    throw InputError("this processor cannot run the instruction set '" + instruction_set +
                     "'; choose one of " + choices);
}

}  // namespace aem
