#include "sampling/chain.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "sampling/deep_moves.hpp"
#include "sampling/walk.hpp"

namespace aem::sampling {
namespace {

constexpr int kMostAnchors = 48;
constexpr int kRoundParts = 4;  // each of which gives two new anchors
constexpr int kCoolingStages = 20, kStepsInStage = 4;
constexpr double kFirstTemperature = 100;  // times the rung's own
constexpr double kAcceptance = 0.35;       // at which the walks' lengths aim
constexpr double kShortestWalk = 4, kLongestWalk = 200;
constexpr int kDeepMoves = 2;  // in each step

struct Replica : Sample {
    std::vector<double> predicted, weights;
    double cost_of_weights = 0;
    std::vector<double> errors;  // the square of each anchor's
};

struct Rung {
    double temperature;
    Replica replica;
    double walk_length = 50;
    int tried = 0, accepted = 0;
};

}  // namespace

class Chain::Ladder {
public:
    Ladder(Prior prior, Likelihood likelihood, Responses responses, const Model& smooth,
           const std::vector<double>& temperatures, std::uint64_t seed)
        : prior_(std::move(prior)),
          likelihood_(std::move(likelihood)),
          responses_(std::move(responses)),
          random_(seed),
          walk_(prior_, random_) {
        likelihood_.weigh(stated_levels(), stated_weights_);
        std::vector<Model> models;
        for (const double temperature : temperatures) {
            rungs_.push_back(cooled(smooth, temperature));
            models.push_back(rungs_.back().replica.model);
        }
        anchor_at(models, rungs_[0].replica);
        for (Rung& rung : rungs_) measure_errors(rung.replica);
    }

    std::vector<Sample> advance(int count) {
        std::vector<Sample> samples;
        // From each part of this round: a cold model, and the one that the anchors served worst.
        std::vector<Model> visited(2 * std::min(count, kRoundParts));
        std::vector<double> worst(visited.size() / 2, -1.0);
        for (int i = 0; i < count; ++i) {
            const std::size_t part = i * worst.size() / count;
            for (Rung& rung : rungs_) {
                step(rung);
                const std::vector<double>& errors = rung.replica.errors;
                const double least =
                    errors.empty()
                        ? 0
                        : *std::min_element(errors.begin(), errors.end()) / rung.temperature;
                if (least <= worst[part]) continue;
                worst[part] = least;
                visited[2 * part] = rung.replica.model;
            }
            exchange(i % 2);
            samples.push_back(sample_of(rungs_[0].replica));
            visited[2 * part + 1] = rungs_[0].replica.model;
        }
        for (const Model& model : visited) {
            const int anchors = static_cast<int>(approximation_.anchors().size());
            approximation_.put_anchor(anchors < kMostAnchors ? anchors : random_.below(anchors),
                                      model, responses_);
        }
        for (Rung& rung : rungs_) {
            measure_errors(rung.replica);
            const double rate = (rung.accepted + kAcceptance) / (rung.tried + 1);
            const double factor = std::clamp(rate * rate / (kAcceptance * kAcceptance), 0.3, 3.0);
            rung.walk_length = std::clamp(rung.walk_length * factor, kShortestWalk, kLongestWalk);
            rung.tried = rung.accepted = 0;
        }
        return samples;
    }

    long evaluations() const { return responses_.evaluations(); }

private:
    // The nearest to 1 that the ranges allow.
    std::vector<double> stated_levels() const {
        std::vector<double> levels;
        for (const Range& range : likelihood_.levels)
            levels.push_back(std::clamp(1.0, range.low, range.high));
        return levels;
    }

    Model blocks_of(const Model& smooth) {
        const int fewest = std::max(prior_.min_layers, (prior_.max_layers + 1) / 2);
        std::vector<double> tops(fewest + random_.below(prior_.max_layers - fewest + 1));
        for (std::size_t i = 1; i < tops.size(); ++i)
            while (prior_.depth_density(tops[i] = walk_.draw_depth()) == 0) continue;
        std::sort(tops.begin(), tops.end());
        Model model = averaged(smooth, tops);
        for (Layer& layer : model.layers)
            layer.conductivity =
                std::clamp(layer.conductivity, prior_.conductivity.low, prior_.conductivity.high);
        return model;
    }

    // Here the anchor follows the model, which finds a fit quickly but is no valid sampling.
    Rung cooled(const Model& smooth, double temperature) {
        Rung rung{temperature, {}};
        Replica& replica = rung.replica;
        replica.model = blocks_of(smooth);
        responses_.predict(replica.model, replica.predicted);
        set_levels(replica, stated_levels());
        for (int stage = kCoolingStages - 1; stage >= 0; --stage) {
            rung.temperature =
                temperature * std::pow(kFirstTemperature, stage / (kCoolingStages - 1.0));
            anchor_at({replica.model}, replica);
            measure_errors(replica);
            for (int i = 0; i < kStepsInStage; ++i) step(rung);
        }
        rung.tried = rung.accepted = 0;
        return rung;
    }

    void anchor_at(const std::vector<Model>& models, const Replica& typical) {
        std::vector<double> weights = anchored_weights_ = typical.weights;
        for (std::size_t i = 0; i < weights.size(); ++i)
            weights[i] *= likelihood_.robust_factor(
                weights[i] * (likelihood_.data[i].observed - typical.predicted[i]));
        approximation_ = Approximation(models, likelihood_, weights, prior_.depth.high, responses_);
    }

    void measure_errors(Replica& replica) const {
        approximation_.errors(replica.model, replica.predicted, replica.errors);
    }

    // Of choosing each anchor for a walk from this model. They favour those that are right there.
    const std::vector<double>& chances(const Replica& replica, double temperature) {
        chances_.clear();
        for (const double error : replica.errors) {
            const double size = 0.5 + std::fmin(error / temperature, 1e30);
            chances_.push_back(1 / (size * size));
        }
        const double sum = std::accumulate(chances_.begin(), chances_.end(), 0.0);
        for (double& chance : chances_) chance /= sum;
        return chances_;
    }

    // How much more the data weigh at this replica's noise levels than at the anchors'.
    double relative_weight(const Replica& replica) const {
        double sum = 0, count = 0;
        for (std::size_t i = 0; i < anchored_weights_.size(); ++i) {
            if (anchored_weights_[i] == 0) continue;
            const double ratio = replica.weights[i] / anchored_weights_[i];
            sum += ratio * ratio;
            ++count;
        }
        return count ? sum / count : 1;
    }

    void step(Rung& rung) {
        if (approximation_.anchors().empty()) return;  // the model has no response
        const int length = 1 + static_cast<int>(2 * rung.walk_length * random_.uniform());
        ++rung.tried;
        rung.accepted += try_walk(rung, relative_weight(rung.replica) / rung.temperature, length);
        // A single move that the truth alone judges reaches what the linear response forbids.
        if (random_.coin()) try_walk(rung, 0, 1);
        bool has_moved = false;
        for (int i = 0; i < kDeepMoves; ++i) has_moved |= try_at_depth(rung);
        if (has_moved) measure_errors(rung.replica);
        change_levels(rung);
    }

    // Returns how much less likely the trial is than the replica, as a logarithm.
    double evaluate_trial(const Rung& rung) {
        responses_.predict(trial_.model, trial_.predicted);
        trial_.cost = likelihood_.cost(trial_.predicted, trial_.weights) + trial_.cost_of_weights;
        return (trial_.cost - rung.replica.cost) / rung.temperature;
    }

    bool try_at_depth(Rung& rung) {
        trial_ = rung.replica;
        if (!move_at_depth(trial_.model, prior_, random_)) return false;
        const double loss = evaluate_trial(rung);
        if (!(random_.uniform() < std::exp(-loss))) return false;
        std::swap(rung.replica, trial_);
        return true;
    }

    bool try_walk(Rung& rung, double sharpness, int length) {
        Replica& now = rung.replica;
        const std::vector<double>& before = chances(now, rung.temperature);
        std::size_t chosen = 0;
        for (double left = random_.uniform();
             chosen + 1 < before.size() && (left -= before[chosen]) > 0;)
            ++chosen;
        const double chance = before[chosen];
        const Anchor& anchor = approximation_.anchors()[chosen];
        trial_ = now;
        if (!walk_.run(trial_.model, anchor, sharpness, length)) return true;

        const double foreseen =
            anchor.residual(trial_.model).squaredNorm() - anchor.residual(now.model).squaredNorm();
        const double surprise = evaluate_trial(rung) - sharpness * foreseen / 2;
        const double needed = random_.uniform() * chance * std::exp(surprise);
        if (!(needed < 1)) return false;
        measure_errors(trial_);
        if (!(needed < chances(trial_, rung.temperature)[chosen])) return false;
        std::swap(now, trial_);
        return true;
    }

    void set_levels(Replica& replica, const std::vector<double>& levels) const {
        replica.levels = levels;
        likelihood_.weigh(levels, replica.weights);
        replica.cost_of_weights = Likelihood::cost_of_weights(replica.weights);
        replica.cost =
            likelihood_.cost(replica.predicted, replica.weights) + replica.cost_of_weights;
    }

    void change_levels(Rung& rung) {
        for (std::size_t i = 0; i < likelihood_.levels.size(); ++i) {
            if (likelihood_.levels[i].width() == 0) continue;
            const double factor = std::exp(random_.step(1.5, 3));
            std::vector<double> levels = rung.replica.levels;
            if (!likelihood_.levels[i].holds(levels[i] *= factor)) continue;
            set_levels(trial_ = rung.replica, levels);
            const double gain = std::exp((rung.replica.cost - trial_.cost) / rung.temperature);
            if (random_.uniform() < gain * (likelihood_.log_levels ? 1 : factor))
                std::swap(rung.replica, trial_);
        }
    }

    // Even and odd pairs in turn, so that a model keeps its direction (Syed et al. 2022).
    void exchange(std::size_t first) {
        for (std::size_t i = first; i + 1 < rungs_.size(); i += 2) {
            Rung &cold = rungs_[i], &hot = rungs_[i + 1];
            const double gain = (1 / cold.temperature - 1 / hot.temperature) *
                                (cold.replica.cost - hot.replica.cost);
            if (random_.uniform() < std::exp(gain)) std::swap(cold.replica, hot.replica);
        }
    }

    Sample sample_of(const Replica& replica) const {
        Sample sample = replica;
        double count = 0;
        for (std::size_t i = 0; i < stated_weights_.size(); ++i) {
            if (stated_weights_[i] == 0) continue;
            const double residual =
                stated_weights_[i] * (likelihood_.data[i].observed - replica.predicted[i]);
            sample.misfit += (residual * residual - sample.misfit) / ++count;
        }
        return sample;
    }

    const Prior prior_;
    const Likelihood likelihood_;
    Responses responses_;
    Random random_;
    Walk walk_;
    Approximation approximation_;
    std::vector<double> stated_weights_, anchored_weights_, chances_;
    std::vector<Rung> rungs_;
    Replica trial_;
};

Chain::Chain(Prior prior, Likelihood likelihood, Responses responses, const Model& smooth,
             const std::vector<double>& temperatures, std::uint64_t seed)
    : ladder_(std::make_unique<Ladder>(std::move(prior), std::move(likelihood),
                                       std::move(responses), smooth, temperatures, seed)) {}

Chain::Chain(Chain&&) noexcept = default;

Chain::~Chain() = default;

std::vector<Sample> Chain::advance(int samples) { return ladder_->advance(samples); }

long Chain::evaluations() const { return ladder_->evaluations(); }

}  // namespace aem::sampling
