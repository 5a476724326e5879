#pragma once

#include <cstdlib>
#include <filesystem>
#include <stdexcept>

namespace iops::test {

/// A folder in memory that goes when the object does.
class Scratch {
public:
    Scratch() {
        if (mkdtemp(path_.data()) == nullptr) throw std::runtime_error("cannot make " + path_);
    }
    Scratch(const Scratch&) = delete;
    Scratch& operator=(const Scratch&) = delete;
    ~Scratch() {
        std::error_code ignored;
        std::filesystem::remove_all(path_, ignored);
    }

    [[nodiscard]] const std::string& path() const { return path_; }
    [[nodiscard]] std::string operator/(const std::string& name) const { return path_ + "/" + name; }

private:
    std::string path_ = "/dev/shm/iops-test-XXXXXX";
};

}  // namespace iops::test
