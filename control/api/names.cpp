#include "control/api/names.hpp"

#include <utf8proc.h>

#include "common/error.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

std::optional<Ip> address_in(const std::string& text) {
    try {
        return Ip::parse(text);
    } catch (const Error&) {
        return std::nullopt;
    }
}

std::span<const User* const> holders_of(const Registry& registry, const Ip& address) {
    return registry.users_at(registry.config().pools.to_ue(address).value_or(address));
}

template <class T>
std::vector<std::string> candidates(const Registry& registry, const std::string& text) {
    constexpr size_t most_named = 5;
    if (const Ref<T> exact = registry.find<T>(text)) return {exact->id};
    std::vector<std::string> found;
    if (const std::optional<Ip> address = address_in(text)) {
        if constexpr (std::is_same_v<T, User>) {
            for (const User* holder : holders_of(registry, *address)) found.push_back(holder->id);
        } else if (const Group* group = registry.group_at(*address); group != nullptr && std::is_same_v<T, Group>) {
            found.push_back(group->id);
        }
        return found;
    }
    const ById<T>& all = registry.all<T>();
    for (const std::string scheme : {"sip:", "sips:", "tel:", ""}) {
        if (const Ref<T> whole = registry.find<T>(scheme + text)) found.push_back(whole->id);
        const std::string start = scheme + text + "@";
        for (auto each = all.lower_bound(start);
             each != all.end() && each->first.starts_with(start) && found.size() < most_named; ++each)
            found.emplace_back(each->first);
    }
    return found;
}

std::string only_one(const std::vector<std::string>& found, const std::string& text) {
    if (found.size() <= 1) return found.empty() ? text : found.front();
    std::vector<std::string> quoted(found.size());
    std::ranges::transform(found, quoted.begin(), quote);
    throw Error(Fault::conflict, "{} could be {}; give the whole ID", quote(text), join(quoted, " or "));
}

}  // namespace

template <class T>
std::string id_named(const Registry& registry, const std::string& text) {
    return only_one(candidates<T>(registry, text), text);
}
template std::string id_named<User>(const Registry&, const std::string&);
template std::string id_named<Group>(const Registry&, const std::string&);

std::string user_or_order_named(const Registry& registry, const std::string& text) {
    if (!registry.find<User>(text) && registry.find<Order>(text)) return registry.find<Order>(text)->id;
    const std::vector<std::string> present = candidates<User>(registry, text);
    return only_one(present.empty() ? candidates<Order>(registry, text) : present, text);
}

void check_plain_id(const std::string& id) {
    if (std::ranges::all_of(id, [](char byte) { return static_cast<uint8_t>(byte) < 0x80; })) return;
    check_id(id);
    const auto* bytes = reinterpret_cast<const utf8proc_uint8_t*>(id.c_str());
    utf8proc_int32_t code = 0;
    utf8proc_int32_t before = 0;
    for (utf8proc_ssize_t at = 0, length = 0; bytes[at] != 0; at += length, before = code) {
        length = utf8proc_iterate(bytes + at, -1, &code);
        const utf8proc_category_t kind = utf8proc_category(code);
        // Persian and the Indic scripts spell with the two joiners.
        const bool spells = (code == 0x200c || code == 0x200d) && before >= 0x600 && bytes[at + length] >= 0x80;
        if ((kind == UTF8PROC_CATEGORY_CF && !spells) || (kind == UTF8PROC_CATEGORY_ZS && code != ' '))
            throw Error("the ID {} has the invisible character U+{:04X} at byte {}; take it out", quote(id), code,
                        at + 1);
        if (code >= 0x2018 && code <= 0x201f && (at == 0 || bytes[at + length] == 0))
            throw Error("the ID {} has a curly quote at one end; take it out, or use straight quotes", quote(id));
    }
    const Handle<utf8proc_uint8_t, free> composed(utf8proc_NFC(bytes));
    if (const char* text = reinterpret_cast<const char*>(composed.get()); text != nullptr && text != id)
        throw Error("the ID {} has an accent that is a character of its own; write it composed, as in {}", quote(id),
                    quote(text));
}

void check_plain_ids(const Account& account) {
    check_plain_id(account.id);
    for (const auto& [id, service] : account.service_ids) check_plain_id(id);
    std::ranges::for_each(account.groups, check_plain_id);
}

Json resolve_name(Registry& registry, const Json& params) {
    const std::string text = Params(params, {"name"}).text("name");
    std::vector<std::string> found = candidates<User>(registry, text);
    const bool is_user = !found.empty();
    if (!registry.find<User>(text)) std::ranges::move(candidates<Group>(registry, text), std::back_inserter(found));
    if (found.empty()) throw Error(Fault::not_found, "{} is no address, and names no user or group", quote(text));
    const std::string id = only_one(found, text);
    const std::vector<Ip>& addresses = is_user ? registry.get<User>(id).addresses : registry.get<Group>(id).addresses;
    std::vector<std::string> prefixes;
    for (const Ip& address : addresses) {
        const Pools& pools = registry.config().pools;
        const unsigned length = address.is_v4() ? 32 : is_user ? static_cast<unsigned>(pools.ipv6_owner) : 128;
        prefixes.push_back(Prefix{address, static_cast<uint8_t>(length)}.subnet().text());
    }
    return {{"id", id}, {"addresses", texts_of(addresses)}, {"prefixes", prefixes}};
}

std::string ids_at(const Registry& registry, const Ip& address) {
    if (const Group* group = registry.group_at(address)) return group->id;
    std::vector<std::string> ids;
    for (const User* holder : holders_of(registry, address)) ids.push_back(holder->id);
    return join(ids, "+");
}

Json name_addresses(Registry& registry, const Json& params) {
    constexpr size_t most = 4096;
    const std::vector<Ip> addresses = Params(params, {"addresses"}).addresses("addresses");
    if (addresses.size() > most) throw Error(Fault::limit, "the limit is {} addresses", most);
    Json names = Json::object();
    for (const Ip& address : addresses) {
        if (std::string ids = ids_at(registry, address); !ids.empty()) names[address.text()] = std::move(ids);
    }
    return names;
}

}  // namespace iops
