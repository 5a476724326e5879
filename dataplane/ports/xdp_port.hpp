// A port with `interface`: our XDP program on a kernel interface, and an AF_XDP socket for each of its queues.
#pragma once

#include "dataplane/ports/port.hpp"
#include "dataplane/ports/xdp_program.hpp"
#include "dataplane/ports/xdp_socket.hpp"

namespace iops {

class XdpPort final : public Port {
public:
    /// Does all that is slow, and leaves the interface alone. Both throw Error.
    XdpPort(const Config& config, PortId id, const KernelLink& link, InterfaceOutlet& outlet);
    void take(const KernelLink& link, Nanos patience);

    [[nodiscard]] unsigned receive_queues() const override { return static_cast<unsigned>(sockets_.size()); }
    [[nodiscard]] bool needs_turns(unsigned queue) const override { return sockets_[queue]->is_held_up() && is_up(); }
    void expect_normal(unsigned queue, unsigned most) override { sockets_[queue]->expect_normal(most); }
    [[nodiscard]] int wake_fd(unsigned queue) const override { return sockets_[queue]->fd(); }
    [[nodiscard]] unsigned transmit_queues() const override { return receive_queues(); }
    [[nodiscard]] std::string_view driver() const override { return "net_af_xdp"; }
    [[nodiscard]] PortLosses losses() const override;
    void protect(const Raised& raised) override { protection_ = program_.protect(raised); }

    [[nodiscard]] XdpProgram& program() { return program_; }
    /// "zero-copy", "copy" or "generic".
    [[nodiscard]] std::string_view mode() const;

private:
    unsigned read(unsigned queue, std::span<rte_mbuf*> frames) override { return sockets_[queue]->receive(frames); }
    unsigned write(unsigned queue, std::span<rte_mbuf*> frames) override { return sockets_[queue]->transmit(frames); }

    XdpProgram program_;
    std::optional<XdpMemory> memory_;
    std::vector<std::unique_ptr<XdpSocket>> sockets_;
};

}  // namespace iops
