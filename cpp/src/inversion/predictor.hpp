// The function f(m) of an inversion (Brodie 2015, Eq. 10): from parameters to the data as fitted.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "forward/forward.hpp"
#include "inversion/assembly.hpp"

namespace aem {

// A sounding's model is one row of values. This says where in the row each group starts.
struct ValueLayout {
    int size = 0;
    int layers = 0;
    int conductivity = 0;   // [layers]
    int thickness = 0;      // [layers - 1]
    int geometry = 0;       // [kElements]
    int scale_factor = 0;   // [coil]
    int height_offset = 0;  // [coil]

    // The greatest phase, [layers], in milliradians; and after it the time constant and the
    // exponent, which all layers share. It is -1 for an earth that is not chargeable.
    int phase = -1;
};

// A value that is solved for, as its base-10 logarithm or in units of `step`.
struct Parameter {
    int value = 0;
    bool logarithmic = false;
    double step = 1;
};

class Predictor {
public:
    Predictor(std::shared_ptr<const ForwardModel> model, DataAssembly assembly, ValueLayout layout,
              std::vector<Parameter> parameters);

    int layers() const { return layout_.layers; }
    int values() const { return layout_.size; }
    int parameters() const { return static_cast<int>(parameters_.size()); }
    int coils() const { return assembly_.coils(); }
    int data() const { return assembly_.data(); }

    // Writes predicted[count][data] and, unless it is null, jacobian[count][data][parameters].
    // A sounding that cannot be modelled gets NaN, so that one bad trial stops nothing.
    // `is_approximate` is [count], or null for none; `is_flown` is [count][coil], or null for all.
    void run(std::size_t count, const double* parameters, const double* values, double* predicted,
             double* jacobian, const bool* is_approximate = nullptr,
             const bool* is_flown = nullptr) const;

    // Working storage for one thread, which predicts one sounding at a time.
    class Worker {
    public:
        Worker(const Predictor& predictor, bool with_jacobian, bool is_approximate = false);

        void run(const double* parameters, const double* values, double* predicted,
                 double* jacobian, const bool* is_flown = nullptr);

    private:
        Sounding unpack(const double* parameters, const double* values);
        void chain_phase();
        void add_gradient(const DataTerm& term, double* row) const;

        const Predictor& p_;
        const ForwardModel& model_;
        ForwardModel::Worker forward_;
        int columns_;
        std::vector<double> values_, chain_, primary_, secondary_, primary_by_geometry_, jacobian_;
        std::vector<FromPhase> from_phase_;  // for each layer
        std::vector<double> pelton_;         // [chargeability, time constant, exponent][layer]
    };

private:
    std::shared_ptr<const ForwardModel> model_;
    DataAssembly assembly_;
    ValueLayout layout_;
    std::vector<Parameter> parameters_;

    // Where each parameter's derivative comes from.
    struct Span {
        int parameter, column, count;  // so many in a row, here and in the forward model's Jacobian
    };
    Derivatives wanted_;
    std::vector<Span> earth_;
    std::vector<int> by_element_;  // the parameter of each of wanted_.geometry
    std::vector<int> by_scale_;    // the parameter of each coil's scale factor; -1 if it is fixed
};

}  // namespace aem
