// The function f(m) of an inversion (Brodie 2015, Eq. 10): from parameters to the data as fitted.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "aem/forward.hpp"

namespace aem {

// A run of data, one for each window: a coil's field, or the amplitude of two coils' fields.
struct DataRun {
    int coil = 0;
    int second_coil = -1;  // none
    bool total_field = false;
};

// A sounding's "settings" are its conductivities, thicknesses, ten geometry elements, one scale
// factor a coil and one height offset a coil, in that order. Its parameters replace the settings
// that are solved for, in the same order, with base-10 logarithms for conductivity and thickness.
class Predictor {
public:
    Predictor(std::shared_ptr<const ForwardModel> model, std::vector<DataRun> runs, int layers,
              Derivatives solved, std::vector<int> scaled_coils);

    int settings() const { return 2 * layers_ - 1 + kElements + 2 * model_->coils(); }
    int parameters() const { return solved_.columns(layers_) + static_cast<int>(scaled_.size()); }
    int data() const { return data_; }

    // Writes predicted[count][data] and, unless it is null, jacobian[count][data][parameters].
    // A sounding that cannot be modelled gets NaN, so that one bad trial stops nothing.
    void run(std::size_t count, const double* parameters, const double* settings, double* predicted,
             double* jacobian, int threads = 1) const;

private:
    class Worker;

    std::shared_ptr<const ForwardModel> model_;
    std::vector<DataRun> runs_;
    int layers_;
    Derivatives solved_;
    std::vector<int> scaled_;
    int data_ = 0;
};

}  // namespace aem
