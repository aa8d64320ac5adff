// ga-aem's system files.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "systems/block_file.hpp"
#include "systems/system.hpp"

namespace aem {

// Reads the file that an entry of a block names, as parse_blocks would.
using FileLoader = std::function<Block(const Block& block, const Entry& entry)>;

// Throws InputError for a file that cannot be used, and adds to `warnings` what it passes over.
System read_stm(const Block& file, const FileLoader& load, std::vector<std::string>& warnings);

}  // namespace aem
