#include "dataplane/daemon/raised.hpp"

namespace iops {

bool RaisedWatch::look(const table::Segment& segment, table::Reader& reader, const Pools& pools) {
    // The table counts the changes that raise a class. Any change may lower one.
    const uint32_t raises = reader.raises();
    const uint64_t epoch = segment.header().epoch.load(std::memory_order_acquire);
    if (&segment == segment_ && raises == raises_ && (raised_.empty() || epoch == epoch_)) return false;
    segment_ = &segment;
    raises_ = raises;
    epoch_ = epoch;

    Raised found;
    const auto add_user = [&](auto key, uint32_t bits) {
        if ((bits & table::UserValue::normal_bit) != 0) return;
        const Ip address = key;
        const unsigned length = address.is_v4() ? 32 : static_cast<unsigned>(segment.header().ipv6_owner());
        for (const Ip& each : {address, pools.to_application(address).value_or(address)})
            found[{each, length}] = table::UserValue{bits}.priority();
    };
    const auto add_group = [&](auto address, uint32_t value) {
        if (const Priority priority = reader.record(value)->priority; priority != Priority::normal)
            found[Prefix::of(address)] = priority;
    };
    reader.enter();
    reader.users<Ip4>().for_each(add_user);
    reader.users<Ip6>().for_each(add_user);
    reader.groups<Ip4>().for_each(add_group);
    reader.groups<Ip6>().for_each(add_group);
    reader.leave();
    return std::exchange(raised_, found) != found;
}

}  // namespace iops
