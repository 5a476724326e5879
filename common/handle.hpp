// Owners for file descriptors and for the handles of C libraries.
#pragma once

#include <unistd.h>

#include <memory>
#include <utility>

namespace iops {

class Fd {
public:
    Fd() = default;
    explicit Fd(int fd) : fd_(fd) {}
    Fd(Fd&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
    Fd& operator=(Fd&& other) noexcept {
        std::swap(fd_, other.fd_);
        return *this;
    }
    Fd(const Fd&) = delete;
    Fd& operator=(const Fd&) = delete;
    ~Fd() {
        if (fd_ >= 0) close(fd_);
    }

    [[nodiscard]] int get() const { return fd_; }
    explicit operator bool() const { return fd_ >= 0; }

private:
    int fd_ = -1;
};

template <auto release>
struct Releaser {
    template <class T>
    void operator()(T* handle) const {
        static_cast<void>(release(handle));
    }
};

/// For example Handle<sqlite3, sqlite3_close>.
template <class T, auto release>
using Handle = std::unique_ptr<T, Releaser<release>>;

}  // namespace iops
