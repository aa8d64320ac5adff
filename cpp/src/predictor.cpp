#include "aem/predictor.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "aem/error.hpp"
#include "aem/limits.hpp"
#include "parallel.hpp"

namespace aem {

constexpr double kLn10 = 2.302585092994045684;

class Predictor::Worker {
public:
    Worker(const Predictor& predictor, bool with_jacobian)
        : p_(predictor),
          model_(*predictor.model_),
          forward_(model_, p_.layers_, with_jacobian ? p_.solved_ : Derivatives{}),
          logarithms_(p_.solved_.layer_columns(p_.layers_)),
          columns_(p_.solved_.columns(p_.layers_)),
          settings_(p_.settings()),
          chain_(logarithms_),
          primary_(model_.coils()),
          secondary_(model_.rows()),
          primary_by_geometry_(primary_.size() * p_.solved_.geometry.size()),
          jacobian_(secondary_.size() * columns_) {}

    void run(const double* parameters, const double* settings, double* predicted,
             double* jacobian) {
        const Sounding sounding = unpack(parameters, settings);
        const int width = p_.parameters();
        if (!model_.problem(sounding).empty()) {
            constexpr double kNan = std::numeric_limits<double>::quiet_NaN();
            std::fill_n(predicted, p_.data_, kNan);
            if (jacobian) std::fill_n(jacobian, p_.data_ * width, kNan);
            return;
        }
        forward_.run(sounding, {primary_.data(), secondary_.data(), primary_by_geometry_.data(),
                                jacobian_.data()});
        if (jacobian) std::fill_n(jacobian, p_.data_ * width, 0.0);
        for (const DataRun& run : p_.runs_) {
            const int windows = model_.first_row(run.coil + 1) - model_.first_row(run.coil);
            for (int w = 0; w < windows; ++w) {
                const double a = scale(run.coil) * field(run, run.coil, w);
                if (run.second_coil < 0) {
                    *predicted++ = a;
                    if (jacobian) add_gradient(run, run.coil, w, 1.0, jacobian);
                } else {
                    const double b = scale(run.second_coil) * field(run, run.second_coil, w);
                    const double amplitude = *predicted++ = std::sqrt(a * a + b * b);
                    if (jacobian && amplitude > 0) {
                        add_gradient(run, run.coil, w, a / amplitude, jacobian);
                        add_gradient(run, run.second_coil, w, b / amplitude, jacobian);
                    }
                }
                if (jacobian) jacobian += width;
            }
        }
    }

private:
    Sounding unpack(const double* parameters, const double* settings) {
        std::copy_n(settings, settings_.size(), settings_.begin());
        double* layer_values = settings_.data() + (p_.solved_.conductivity ? 0 : p_.layers_);
        for (int i = 0; i < logarithms_; ++i) {
            layer_values[i] = std::exp(kLn10 * *parameters++);
            chain_[i] = kLn10 * layer_values[i];
        }
        double* geometry = settings_.data() + 2 * p_.layers_ - 1;
        for (const Element element : p_.solved_.geometry) geometry[element] = *parameters++;
        for (const int coil : p_.scaled_) geometry[kElements + coil] = *parameters++;
        Sounding sounding =
            Batch{1, p_.layers_, settings_.data(), settings_.data() + p_.layers_, geometry}[0];
        sounding.height_offset = geometry + kElements + model_.coils();
        return sounding;
    }

    double scale(int coil) const {
        return settings_[settings_.size() - 2 * primary_.size() + coil];
    }

    double field(const DataRun& run, int coil, int window) const {
        return secondary_[model_.first_row(coil) + window] +
               (run.total_field ? primary_[coil] : 0.0);
    }

    // Adds `weight` times the gradient of the coil's scaled field to one row.
    void add_gradient(const DataRun& run, int coil, int window, double weight, double* row) const {
        const double* from = jacobian_.data() + (model_.first_row(coil) + window) * columns_;
        const double factor = weight * scale(coil);
        for (int i = 0; i < logarithms_; ++i) row[i] += factor * chain_[i] * from[i];
        const double* primary = primary_by_geometry_.data() + coil * (columns_ - logarithms_);
        for (int i = logarithms_; i < columns_; ++i)
            row[i] += factor * (from[i] + (run.total_field ? primary[i - logarithms_] : 0.0));
        for (std::size_t i = 0; i < p_.scaled_.size(); ++i)
            if (p_.scaled_[i] == coil) row[columns_ + i] += weight * field(run, coil, window);
    }

    const Predictor& p_;
    const ForwardModel& model_;
    ForwardModel::Worker forward_;
    int logarithms_, columns_;
    std::vector<double> settings_, chain_, primary_, secondary_, primary_by_geometry_, jacobian_;
};

Predictor::Predictor(std::shared_ptr<const ForwardModel> model, std::vector<DataRun> runs,
                     int layers, Derivatives solved, std::vector<int> scaled_coils)
    : model_(std::move(model)),
      runs_(std::move(runs)),
      layers_(layers),
      solved_(std::move(solved)),
      scaled_(std::move(scaled_coils)) {
    const ForwardModel::Worker checks_layers_and_elements(*model_, layers_, solved_);
    const auto windows = [&](int coil) {
        if (coil < 0 || coil >= model_->coils()) throw InputError("no such coil");
        return model_->first_row(coil + 1) - model_->first_row(coil);
    };
    for (const int coil : scaled_) windows(coil);
    for (const DataRun& run : runs_) {
        if (run.second_coil >= 0 && windows(run.second_coil) != windows(run.coil))
            throw InputError("an amplitude needs two coils with the same windows");
        data_ += windows(run.coil);
    }
}

void Predictor::run(std::size_t count, const double* parameters, const double* settings,
                    double* predicted, double* jacobian, int threads) const {
    const std::size_t width = this->parameters();
    parallel_for(count, threads, [&] {
        return [&, worker = Worker(*this, jacobian != nullptr)](std::size_t i) mutable {
            worker.run(parameters + i * width, settings + i * this->settings(),
                       predicted + i * data_, jacobian ? jacobian + i * data_ * width : nullptr);
        };
    });
}

}  // namespace aem
