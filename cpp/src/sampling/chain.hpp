// One chain of models from a sounding's posterior, with parallel tempering (Sambridge 2014).
//
// A step is a whole walk under a linear response, which one true forward model then accepts or
// rejects (Liu 2001, section 9.4.3). So the chain's distribution is exact however poor the linear
// response is; a poor one only makes the walks shorter.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "sampling/likelihood.hpp"

namespace aem::sampling {

struct Sample {
    Model model;
    std::vector<double> levels;  // of the noise
    double cost = 0;             // minus the logarithm of the likelihood
    double misfit = 0;           // the mean square of the residuals over the stated noise
};

class Chain {
public:
    // Each temperature's replica starts from random blocks of the smooth model, hot, and is cooled.
    // The samples are those of the first temperature.
    Chain(Prior prior, Likelihood likelihood, Responses responses, const Model& smooth,
          const std::vector<double>& temperatures, std::uint64_t seed);
    Chain(Chain&&) noexcept;
    ~Chain();

    // The linear responses and the walks' lengths are renewed after each call, and only then.
    std::vector<Sample> advance(int samples);

    long evaluations() const;

private:
    class Ladder;
    std::unique_ptr<Ladder> ladder_;
};

}  // namespace aem::sampling
