#include "systems/block_file.hpp"

#include <algorithm>
#include <cmath>
#include <locale>
#include <numeric>
#include <sstream>

#include "common/error.hpp"
#include "common/limits.hpp"

namespace aem {
namespace {

constexpr const char* kSpace = " \t\v\f\x1a";

bool same(const std::string& a, const std::string& b) {
    return a.size() == b.size() && lower(a) == lower(b);
}

std::string trim(const std::string& text) {
    const auto first = text.find_first_not_of(kSpace);
    if (first == std::string::npos) return {};
    return text.substr(first, text.find_last_not_of(kSpace) + 1 - first);
}

std::vector<std::string> split(const std::string& text, const std::string& separators) {
    std::vector<std::string> words;
    for (std::size_t end = 0, start;
         (start = text.find_first_not_of(separators, end)) != text.npos;) {
        end = text.find_first_of(separators, start);
        words.push_back(text.substr(start, end - start));
    }
    return words;
}

std::size_t edit_distance(const std::string& a, const std::string& b) {
    std::vector<std::size_t> row(b.size() + 1);
    std::iota(row.begin(), row.end(), 0);
    for (std::size_t i = 0; i < a.size(); ++i) {
        std::size_t diagonal = row[0]++;
        for (std::size_t j = 0; j < b.size(); ++j) {
            const std::size_t replaced = diagonal + (a[i] != b[j]);
            diagonal = row[j + 1];
            row[j + 1] = std::min({replaced, row[j] + 1, diagonal + 1});
        }
    }
    return row.back();
}

std::string describe(const Block& block) {
    return block.name.empty() ? "the file" : "the " + block.name + " block";
}

std::string label(const Block& block, const Entry& entry) {
    if (!entry.key.empty()) return entry.key;
    return block.name.empty() ? "the row" : "a row of " + block.name;
}

std::vector<std::string> names_in(const Block& block) {
    std::vector<std::string> names;
    for (const Entry& entry : block.entries)
        if (!entry.key.empty()) names.push_back(entry.key);
    for (const Block& inner : block.blocks) names.push_back(inner.name);
    return names;
}

[[noreturn]] void missing(const Block& block, const std::string& name, const std::string& form) {
    const std::string near = nearest_name(name, names_in(block));
    const bool misspelt =
        !near.empty() && !same(near, name) && edit_distance(lower(near), lower(name)) <= 2;
    throw InputError(block.place(block.line) + describe(block) + " has no " + name + "; add " +
                     form + (misspelt ? ", unless '" + near + "' is a misspelling of it" : ""));
}

void close_block(std::vector<Block>& open, const std::string& name, int line) {
    Block& last = open.back();
    if (open.size() == 1)
        throw InputError(last.place(line) + "'" + name +
                         " End' closes nothing; remove it, or add '" + name + " Begin'");
    // A wrong name on an End is harmless, unless it shows that an End was left out.
    const auto named = [&](const Block& block) { return same(block.name, name); };
    if (!named(last) && std::any_of(open.begin(), open.end(), named))
        throw InputError(last.place(last.line) + "'" + last.name +
                         " Begin' is never closed; add '" + last.name + " End' before line " +
                         std::to_string(line));
    open[open.size() - 2].blocks.push_back(std::move(last));
    open.pop_back();
}

}  // namespace

std::string lower(std::string text) {
    for (char& c : text)
        if (c >= 'A' && c <= 'Z') c = static_cast<char>(c - 'A' + 'a');
    return text;
}

std::string nearest_name(const std::string& name, const std::vector<std::string>& candidates) {
    const std::string wanted = lower(name.substr(0, 200));
    std::string nearest;
    double best = 0.45;
    for (const std::string& candidate : candidates) {
        const std::string other = lower(candidate.substr(0, 200));
        const std::size_t shorter = std::min(wanted.size(), other.size());
        double distance =
            static_cast<double>(edit_distance(wanted, other)) /
            static_cast<double>(std::max({wanted.size(), other.size(), std::size_t{1}}));
        if (shorter >= 3 && (other.find(wanted) != other.npos || wanted.find(other) != wanted.npos))
            distance = std::min(distance, 0.3 + 0.1 * distance);
        if (distance < best) {
            best = distance;
            nearest = candidate;
        }
    }
    return nearest;
}

std::string Block::place(int at_line) const {
    return source + (at_line > 0 ? ", line " + std::to_string(at_line) : "") + ": ";
}

const Entry* Block::find(const std::string& key) const {
    for (const Entry& entry : entries)
        if (same(entry.key, key)) return entry.value.empty() ? nullptr : &entry;
    return nullptr;
}

const Block* Block::find_block(const std::string& block_name) const {
    for (const Block& inner : blocks)
        if (same(inner.name, block_name)) return &inner;
    return nullptr;
}

const Entry& Block::require(const std::string& key) const {
    if (const Entry* entry = find(key)) return *entry;
    missing(*this, key, "'" + key + " = ...'");
}

const Block& Block::require_block(const std::string& block_name) const {
    if (const Block* inner = find_block(block_name)) return *inner;
    missing(*this, block_name, "'" + block_name + " Begin ... " + block_name + " End'");
}

std::vector<std::string> Block::unknown(const std::vector<std::string>& known) const {
    std::vector<std::string> warnings;
    const auto check = [&](const std::string& found, int at_line) {
        const std::string near = nearest_name(found, known);
        if (same(near, found)) return;
        warnings.push_back(place(at_line) + "'" + found + "' is not known in " + describe(*this) +
                           " and has no effect" +
                           (near.empty() ? "" : "; did you mean " + near + "?"));
    };
    for (const Entry& entry : entries)
        if (!entry.key.empty()) check(entry.key, entry.line);
    for (const Block& inner : blocks) check(inner.name, inner.line);
    return warnings;
}

std::vector<double> Block::numbers(const Entry& entry) const {
    const auto fail = [&](const std::string& why) {
        return InputError(place(entry.line) + label(*this, entry) + " " + why);
    };
    // Commas may separate numbers, but "0,5" is more likely one number than two.
    const std::string& text = entry.value;
    const auto digit = [&](std::size_t i) {
        return i < text.size() && text[i] >= '0' && text[i] <= '9';
    };
    if (text.find('.') == text.npos)
        for (std::size_t i = 1; i < text.size(); ++i)
            if (text[i] == ',' && digit(i - 1) && digit(i + 1))
                throw fail("has a comma between digits ('" + text.substr(0, 60) +
                           "'); write a decimal point, or put a space between numbers");
    std::vector<double> values;
    std::istringstream stream;
    stream.imbue(std::locale::classic());
    for (const std::string& word : split(text, std::string(kSpace) + ",;")) {
        std::string spelt = lower(word);
        std::replace(spelt.begin(), spelt.end(), 'd', 'e');
        stream.clear();
        stream.str(spelt);
        double value = 0;
        if (!(stream >> value) || !stream.eof() || !std::isfinite(value))
            throw fail("has '" + word.substr(0, 60) + "' where a number belongs");
        values.push_back(value);
    }
    return values;
}

double Block::number(const Entry& entry) const {
    const std::vector<double> values = numbers(entry);
    if (values.size() != 1)
        throw InputError(place(entry.line) + label(*this, entry) + " takes one number, not " +
                         std::to_string(values.size()));
    return values[0];
}

bool Block::flag(const Entry& entry) const {
    Entry word = entry;
    const auto end = lower(word.value).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789");
    if (end > 0) word.value = word.value.substr(0, end);
    return choice(word, {"yes", "no", "true", "false", "1", "0"}) % 2 == 0;
}

int Block::choice(const Entry& entry, const std::vector<std::string>& options) const {
    std::string listed;
    for (std::size_t i = 0; i < options.size(); ++i) {
        if (same(entry.value, options[i])) return static_cast<int>(i);
        listed += (i ? ", " : "") + options[i];
    }
    throw InputError(place(entry.line) + label(*this, entry) + " is '" + entry.value +
                     "'; give one of " + listed);
}

Block parse_blocks(const std::string& text, const std::string& source) {
    std::vector<Block> open{{source, "", 0, {}, {}}};
    std::size_t start = text.rfind("\xEF\xBB\xBF", 0) == 0 ? 3 : 0;
    for (int number = 1; start < text.size(); ++number) {
        const std::size_t end = std::min(text.find_first_of("\r\n", start), text.size());
        std::string line = text.substr(start, end - start);
        start = end + (text.compare(end, 2, "\r\n") == 0 ? 2 : 1);
        line = trim(line.substr(0, line.find("//")));
        if (line.empty()) continue;

        const std::vector<std::string> words = split(line, kSpace);
        if (const auto equals = line.find('='); equals != line.npos && equals > 0) {
            open.back().entries.push_back(
                {trim(line.substr(0, equals)), trim(line.substr(equals + 1)), number});
        } else if (words.size() == 2 && same(words[1], "begin")) {
            if (static_cast<int>(open.size()) > kMaxNesting)
                throw InputError(open.back().place(number) + "blocks are nested more than " +
                                 std::to_string(kMaxNesting) + " deep; close each with 'Name End'");
            open.push_back({source, words[0], number, {}, {}});
        } else if (words.size() == 2 && same(words[1], "end")) {
            close_block(open, words[0], number);
        } else {
            open.back().entries.push_back({"", line, number});
        }
    }
    if (const Block& last = open.back(); open.size() > 1)
        throw InputError(last.place(last.line) + "'" + last.name +
                         " Begin' is never closed; add '" + last.name + " End'");
    return std::move(open.front());
}

}  // namespace aem
