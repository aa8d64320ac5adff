// ga-aem's control and system files: nested "Name Begin ... Name End" blocks of "Key = value" lines
// and bare rows, with // comments. Names ignore case.
#pragma once

#include <string>
#include <vector>

namespace aem {

struct Entry {
    std::string key;  // empty for a bare row
    std::string value;
    int line = 0;
};

struct Block {
    std::string source;  // the file's name, for messages
    std::string name;
    int line = 0;
    std::vector<Entry> entries;
    std::vector<Block> blocks;

    // The first of that name, or null. An empty value counts as absent.
    const Entry* find(const std::string& key) const;
    const Block* find_block(const std::string& block_name) const;

    // Likewise, but throw InputError if there is none.
    const Entry& require(const std::string& key) const;
    const Block& require_block(const std::string& block_name) const;

    // A warning for each key and inner block that is not `known`, with the nearest name that is.
    std::vector<std::string> unknown(const std::vector<std::string>& known) const;

    // "file, line N: ", to start a message.
    std::string place(int at_line) const;

    // An entry's value read as its type; these throw InputError.
    std::vector<double> numbers(const Entry& entry) const;
    double number(const Entry& entry) const;
    bool flag(const Entry& entry) const;
    int choice(const Entry& entry, const std::vector<std::string>& options) const;
};

// The whole file as a nameless block. `text` is UTF-8.
Block parse_blocks(const std::string& text, const std::string& source);

// With its ASCII letters in lower case, whatever the locale.
std::string lower(std::string text);

// The candidate that `name` is most likely a misspelling of; empty if none is close.
std::string nearest_name(const std::string& name, const std::vector<std::string>& candidates);

}  // namespace aem
