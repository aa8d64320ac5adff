// Moves at depth that keep the prior in detailed balance, so that the likelihood alone judges them.
//
// A deep conductor shields itself, so its response is far from linear in its conductivity, and no
// walk under a linear response would find it or leave it.
#pragma once

#include "sampling/prior.hpp"
#include "sampling/random.hpp"

namespace aem::sampling {

// Returns whether the model has changed.
bool move_at_depth(Model& model, const Prior& prior, Random& random);

}  // namespace aem::sampling
