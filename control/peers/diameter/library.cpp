#include "control/peers/diameter/library.hpp"

#include "control/peers/diameter/freediameter.hpp"

namespace iops::diameter {
namespace {

dict_object* define(dict_object_type type, void* data, dict_object* parent = nullptr) {
    dict_object* object = nullptr;
    require(fd_dict_new(fd_g_config->cnf_dict, type, data, parent, &object), "extend the dictionary");
    return object;
}

dict_object* look_up(dict_object_type type, int criterion, const void* key) {
    dict_object* object = nullptr;
    require(fd_dict_search(fd_g_config->cnf_dict, type, criterion, key, &object, ENOENT), "use the dictionary");
    return object;
}

dict_avp_basetype type_of(dict_object* model) {
    dict_avp_data data{};
    fd_dict_getval(model, &data);
    return data.avp_basetype;
}

::avp* beside(void* from, msg_brw_dir direction) {
    void* found = nullptr;
    fd_msg_browse_internal(from, direction, &found, nullptr);
    return static_cast<::avp*>(found);
}

}  // namespace

void require(int result, std::string_view what) {
    if (result != 0) throw Error(Fault::unavailable, "freeDiameter cannot {}: {}", what, errno_text(result));
}

// The library copies the names, and does not write to them.
void extend_dictionary() {
    for (auto [id, name] : {std::pair(tgpp, std::string("3GPP")), {etsi, "ETSI"}}) {
        dict_vendor_data vendor{id, name.data()};
        define(DICT_VENDOR, &vendor);
    }
    for (const Code& code : added_avps) {
        const auto flags = static_cast<uint8_t>((code.vendor != 0 ? AVP_FLAG_VENDOR : 0) |
                                                ((code.flags & Code::optional) == 0 ? AVP_FLAG_MANDATORY : 0));
        dict_avp_data data{code.code,
                           code.vendor,
                           const_cast<char*>(code.name),
                           AVP_FLAG_VENDOR | AVP_FLAG_MANDATORY,
                           flags,
                           (code.flags & Code::grouped) != 0 ? AVP_TYPE_GROUPED : AVP_TYPE_OCTETSTRING};
        define(DICT_AVP, &data);
    }
    for (const uint32_t command : {aa_command, gcs_action_command, gcs_notification_command}) {
        for (const uint8_t request : {uint8_t{CMD_FLAG_REQUEST}, uint8_t{0}}) {
            std::string name = fmt::format("{}-{}", command, request != 0 ? "Request" : "Answer");
            dict_cmd_data data{command, name.data(), CMD_FLAG_REQUEST | CMD_FLAG_PROXIABLE,
                               static_cast<uint8_t>(request | CMD_FLAG_PROXIABLE)};
            define(DICT_COMMAND, &data);
        }
    }
    // The base protocol's Re-Auth-Request must have a type, and Rx's has none (TS 29.214 5.6.3).
    const dict_rule_request rule{look_up(DICT_COMMAND, CMD_BY_CODE_R, &reauth_command),
                                 look_up(DICT_AVP, AVP_BY_CODE, &avp::reauth_type.code)};
    require(fd_dict_delete(look_up(DICT_RULE, RULE_BY_AVP_AND_PARENT, &rule)), "change the dictionary");
}

dict_object* add_application(uint32_t id) {
    dict_object* vendor = look_up(DICT_VENDOR, VENDOR_BY_ID, &tgpp);
    std::string name = std::to_string(id);
    dict_application_data data{id, name.data()};
    dict_object* application = define(DICT_APPLICATION, &data, vendor);
    require(fd_disp_app_support(application, vendor, 1, 0), "offer an application");
    return application;
}

msg* new_request(uint32_t application, uint32_t command, const std::string& session) {
    msg* message = nullptr;
    msg_hdr* header = nullptr;
    require(fd_msg_new(look_up(DICT_COMMAND, CMD_BY_CODE_R, &command), MSGFL_ALLOC_ETEID, &message), "make a request");
    fd_msg_hdr(message, &header);
    header->msg_appl = application;
    add_avps(message, {{avp::session_id, session}, {avp::auth_application_id, application}});
    require(fd_msg_add_origin(message, 0), "make a request");
    return message;
}

void add_avps(void* parent, const std::vector<Avp>& avps) {
    for (const Avp& each : avps) {
        const dict_avp_request key{each.vendor, each.code, nullptr};
        dict_object* model = look_up(DICT_AVP, AVP_BY_CODE_AND_VENDOR, &key);
        ::avp* made = nullptr;
        require(fd_msg_avp_new(model, 0, &made), "make an AVP");
        require(fd_msg_avp_add(parent, MSG_BRW_LAST_CHILD, made), "add an AVP");
        if (type_of(model) == AVP_TYPE_GROUPED) {
            add_avps(made, each.members);
            continue;
        }
        avp_value value{.os = {const_cast<uint8_t*>(each.data.data()), each.data.size()}};
        if (type_of(model) != AVP_TYPE_OCTETSTRING) value.u32 = static_cast<uint32_t>(from_big_endian(each.data));
        require(fd_msg_avp_setvalue(made, &value), "set an AVP");
    }
}

Avp read_avps(void* parent) {
    Avp whole;
    for (::avp* each = beside(parent, MSG_BRW_FIRST_CHILD); each != nullptr; each = beside(each, MSG_BRW_NEXT)) {
        avp_hdr* header = nullptr;
        dict_object* model = nullptr;
        if (fd_msg_avp_hdr(each, &header) != 0 || fd_msg_model(each, &model) != 0 || model == nullptr) continue;
        Avp& member = whole.members.emplace_back(read_avps(each));
        member.code = header->avp_code;
        member.vendor = (header->avp_flags & AVP_FLAG_VENDOR) != 0 ? header->avp_vendor : 0;
        if (const avp_value* value = header->avp_value) {
            member.data = type_of(model) == AVP_TYPE_OCTETSTRING ? Bytes(value->os.data, value->os.data + value->os.len)
                                                                 : big_endian(value->u32, 4);
        }
    }
    return whole;
}

void make_parsable(msg* message) {
    for (::avp* each = beside(message, MSG_BRW_FIRST_CHILD); each != nullptr;) {
        ::avp* current = std::exchange(each, beside(each, MSG_BRW_NEXT));
        avp_hdr* header = nullptr;
        fd_pei flaw{};
        fd_msg_avp_hdr(current, &header);
        header->avp_flags &= static_cast<uint8_t>(~AVP_FLAG_MANDATORY);
        if (fd_msg_parse_dict(current, fd_g_config->cnf_dict, &flaw) != 0) fd_msg_free(current);
    }
}

}  // namespace iops::diameter
