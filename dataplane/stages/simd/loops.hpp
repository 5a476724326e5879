// The per-packet loops, compiled once for each instruction set and chosen when the program starts.
#pragma once

#include <string_view>
#include <vector>

#include "dataplane/stages/parse.hpp"
#include "dataplane/stages/simd/stamp.hpp"
#include "dataplane/stages/simd/wrap.hpp"

namespace iops {

struct SimdLoops {
    std::string_view name;
    void (*parse)(const Turn&, std::span<rte_mbuf* const>, ParsedBurst&, SlowPath&, Accounting&);
    void (*classify)(const Turn&, const Burst&, ParsedBurst&, Egress&, SlowPath&, Accounting&);
    void (*stamp_v4)(const Stencil&, std::span<const Ip4>, rte_mbuf* const*);
    void (*stamp_v6)(const Stencil&, std::span<const Ip6>, rte_mbuf* const*);
    void (*wrap)(std::span<const Wrapping>, rte_mbuf* const*);

    void stamp(const Stencil& stencil, std::span<const Ip4> members, rte_mbuf* const* buffers) const {
        stamp_v4(stencil, members, buffers);
    }
    void stamp(const Stencil& stencil, std::span<const Ip6> members, rte_mbuf* const* buffers) const {
        stamp_v6(stencil, members, buffers);
    }
};

/// Those that this CPU can run, the portable ones first and the fastest last.
const std::vector<SimdLoops>& usable_simd_loops();
/// By name, or the fastest for "auto". Throws Error if the CPU cannot run them.
const SimdLoops& choose_simd_loops(std::string_view name);

}  // namespace iops
