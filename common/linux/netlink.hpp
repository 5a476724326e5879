// One request to the kernel's routing netlink, for what libnl has no call of its own.
#pragma once

#include <netlink/attr.h>
#include <netlink/msg.h>
#include <netlink/netlink.h>

#include <cstring>
#include <functional>
#include <span>

#include "common/error.hpp"
#include "common/handle.hpp"

namespace iops::netlink {

/// Throws Error for a result of libnl's that is an error. `action` is like "add a route".
inline void require(int result, std::string_view action) {
    if (result >= 0) return;
    throw Error(Fault::unavailable, "cannot {}: {}{}", action, nl_geterror(result),
                result == -NLE_PERM ? "; this needs root or CAP_NET_ADMIN" : "");
}

inline std::span<const uint8_t> bytes_of(const nlattr* attribute) {
    if (attribute == nullptr) return {};
    return {static_cast<const uint8_t*>(nla_data(attribute)), static_cast<size_t>(nla_len(attribute))};
}
inline uint32_t number_of(const nlattr* attribute) {
    return attribute != nullptr ? nla_get_u32(attribute) : 0;
}
inline std::string text_of(const nlattr* attribute) {
    return attribute != nullptr ? nla_get_string(attribute) : "";
}

/// `Header` is the structure that such a message starts with, like rtmsg.
template <class Header>
class Request {
public:
    struct Answer {
        nlmsghdr* message;

        const Header* operator->() const { return static_cast<const Header*>(nlmsg_data(message)); }
        /// Null when it has no such attribute.
        nlattr* operator[](int type) const { return nlmsg_find_attr(message, sizeof(Header), type); }
    };
    using Visit = std::function<void(const Answer&)>;

    Request(int type, int flags, Header header) : message_(nlmsg_alloc_simple(type, flags)) {
        if (!message_) throw std::bad_alloc();
        nlmsg_append(get(), &header, sizeof header, NLMSG_ALIGNTO);
    }

    /// For nla_put and its like.
    [[nodiscard]] nl_msg* get() const { return message_.get(); }

    /// Visits each answer, and returns libnl's result. `visit` must not throw.
    int send(
        nl_sock* socket, Visit visit = [](const Answer&) {}) const {
        bool done = false;
        const Handle<nl_cb, nl_cb_put> callbacks(nl_cb_alloc(NL_CB_DEFAULT));
        const auto take = [](nl_msg* answer, void* to) { return (*static_cast<Visit*>(to))({nlmsg_hdr(answer)}), 0; };
        const auto finish = [](nl_msg* /*last*/, void* flag) -> int {
            return *static_cast<bool*>(flag) = true, NL_STOP;
        };
        nl_cb_set(callbacks.get(), NL_CB_VALID, NL_CB_CUSTOM, take, &visit);
        for (const nl_cb_type last : {NL_CB_FINISH, NL_CB_ACK})
            nl_cb_set(callbacks.get(), last, NL_CB_CUSTOM, finish, &done);
        int result = nl_send_auto(socket, get());
        while (result >= 0 && !done) result = nl_recvmsgs(socket, callbacks.get());
        return result == -NLE_DUMP_INTR ? 0 : result;  // the change that did it also brings an event
    }

private:
    Handle<nl_msg, nlmsg_free> message_;
};

}  // namespace iops::netlink
