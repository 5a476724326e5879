#include "control/web/server.hpp"

#include "common/linux/socket_address.hpp"
#include "common/log.hpp"
#include "common/rpc/message.hpp"
#include "common/text.hpp"
#include "control/web/files.hpp"

namespace iops::web {
namespace {

constexpr const char* plotting_library = "/usr/share/javascript/chart.js/chart.min.js";
constexpr unsigned most_clients = 128, most_from_one_address = 64, idle_seconds = 15;
constexpr size_t least_password_characters = 8;
constexpr unsigned most_failures = 10;
constexpr size_t most_failing_addresses = 4096;

const char* type_of(std::string_view path) {
    return path.ends_with(".html")  ? "text/html; charset=utf-8"
           : path.ends_with(".css") ? "text/css; charset=utf-8"
                                    : "text/javascript; charset=utf-8";
}

}  // namespace

Server::Secrets Server::read_secrets(const WebConfig& config) {
    const auto read = [](const std::string& path, const char* key, size_t least) {
        return path.empty() ? "" : read_secret(path, key, least);
    };
    return {read(config.certificate_file, "web.certificate_file", 1), read(config.key_file, "web.key_file", 1),
            read(config.password_file, "web.password_file", least_password_characters)};
}

Server::Server(const WebConfig& config, const std::string& socket_path)
    : config_(config), secrets_(read_secrets(config)), files_(page_files()), view_(socket_path) {
    try {
        files_["/chart.js"] = read_file(plotting_library, 4 << 20);
    } catch (const Error& error) {
        log::warning("the page has no plots: {}; install libjs-chart.js", error.what());
    }
    const SocketAddress address(config.listen);
    const bool has_tls = !secrets_.key.empty();
    std::vector<MHD_OptionItem> options{{MHD_OPTION_SOCK_ADDR, 0, const_cast<sockaddr*>(address.get())},
                                        {MHD_OPTION_CONNECTION_LIMIT, most_clients, nullptr},
                                        {MHD_OPTION_PER_IP_CONNECTION_LIMIT, most_from_one_address, nullptr},
                                        {MHD_OPTION_CONNECTION_TIMEOUT, idle_seconds, nullptr}};
    if (has_tls) {
        options.push_back({MHD_OPTION_HTTPS_MEM_KEY, 0, const_cast<char*>(secrets_.key.c_str())});
        options.push_back({MHD_OPTION_HTTPS_MEM_CERT, 0, const_cast<char*>(secrets_.certificate.c_str())});
        options.push_back({MHD_OPTION_HTTPS_PRIORITIES, 0, const_cast<char*>("NORMAL:-VERS-TLS1.0:-VERS-TLS1.1")});
    }
    options.push_back({MHD_OPTION_END, 0, nullptr});
    const unsigned flags = MHD_USE_AUTO_INTERNAL_THREAD | (config.listen.address.is_v4() ? MHD_NO_FLAG : MHD_USE_IPv6) |
                           (has_tls ? MHD_USE_TLS : MHD_NO_FLAG);
    errno = 0;
    daemon_.reset(MHD_start_daemon(flags, config.listen.port, nullptr, nullptr, serve, this, MHD_OPTION_ARRAY,
                                   options.data(), MHD_OPTION_END));
    if (!daemon_ && has_tls && errno != EADDRINUSE && errno != EADDRNOTAVAIL && errno != EACCES)
        throw Error("web.certificate_file and web.key_file are not a certificate and its key, in PEM");
    if (!daemon_) throw system_failure("cannot serve the page at {} (web.listen)", config.listen.text());
    log::info("the page is at {}://{}/", has_tls ? "https" : "http", config.listen.text());
}

MHD_Result Server::serve(void* self, MHD_Connection* connection, const char* url, const char* method,
                         const char* /*version*/, const char* /*upload*/, size_t* upload_size, void** state) {
    // An answer to the first call, which has only the headers, would close the connection.
    if (std::exchange(*state, self) == nullptr && std::string_view(method) == "GET") return MHD_YES;
    if (*upload_size != 0) return MHD_NO;
    Reply reply{MHD_HTTP_SERVICE_UNAVAILABLE, ""};
    try {
        reply = static_cast<Server*>(self)->answer(connection, url, method);
    } catch (const std::exception& error) {
        const auto* ours = dynamic_cast<const Error*>(&error);
        if (ours != nullptr && ours->fault() == Fault::invalid) reply.status = MHD_HTTP_BAD_REQUEST;
        reply.body = error.what();
    }
    const Handle<MHD_Response, MHD_destroy_response> response(
        MHD_create_response_from_buffer(reply.body.size(), reply.body.data(), MHD_RESPMEM_MUST_COPY));
    for (const auto& [name, value] :
         {std::pair("Content-Type", reply.type),
          {"Cache-Control", "no-store"},
          {"Content-Security-Policy",
           "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'"},
          {"Cross-Origin-Resource-Policy", "same-origin"},
          {"X-Content-Type-Options", "nosniff"}})
        MHD_add_response_header(response.get(), name, value);
    if (reply.status == MHD_HTTP_UNAUTHORIZED)
        MHD_add_response_header(response.get(), "WWW-Authenticate", R"(Basic realm="iops", charset="UTF-8")");
    if (reply.status == MHD_HTTP_METHOD_NOT_ALLOWED) MHD_add_response_header(response.get(), "Allow", "GET, HEAD");
    return MHD_queue_response(connection, reply.status, response.get());
}

/// Another site's page can reach us only under a name of its own that it has pointed here. An address is no such name.
bool Server::is_own_host(const char* header) const {
    std::string host = lower(header != nullptr ? header : "");
    host = host.starts_with('[') ? host.substr(1, host.find(']') - 1) : host.substr(0, host.find(':'));
    if (host == "localhost" || std::ranges::count(config_.hosts, host) != 0) return true;
    return rpc::attempt([&] { return Ip::parse(host).text(); }).index() == 0;
}

std::optional<Server::Reply> Server::check_password(MHD_Connection* connection) {
    if (secrets_.password.empty()) return std::nullopt;
    if (const Nanos now = monotonic_now(); now > failures_until_) {
        failures_.clear();
        failures_until_ = now + 60 * second;
    }
    const Ip client =
        endpoint_of(MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CLIENT_ADDRESS)->client_addr).address;
    if (const auto known = failures_.find(client); known != failures_.end() && known->second >= most_failures)
        return Reply{MHD_HTTP_TOO_MANY_REQUESTS, "too many wrong passwords; try again in a minute\n"};
    char* given = nullptr;
    const Handle<char, MHD_free> name(MHD_basic_auth_get_username_password(connection, &given));
    const Handle<char, MHD_free> password(given);
    if (password && same_secret(password.get(), secrets_.password)) return std::nullopt;
    if (password && failures_.size() < most_failing_addresses) failures_[client]++;
    return Reply{MHD_HTTP_UNAUTHORIZED, "give the page's password, with any name\n"};
}

Server::Reply Server::answer(MHD_Connection* connection, const std::string& path, std::string_view method) {
    if (!is_own_host(MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Host")))
        return {MHD_HTTP_FORBIDDEN, "that is not this box's name; ask by its address, or add the name to web.hosts\n"};
    if (std::optional<Reply> refusal = check_password(connection)) return std::move(*refusal);
    if (method != "GET" && method != "HEAD")
        return {MHD_HTTP_METHOD_NOT_ALLOWED, "the page only shows; make changes with iopsctl\n"};
    const auto argument = [&](const char* name, const char* fallback) {
        const char* value = MHD_lookup_connection_value(connection, MHD_GET_ARGUMENT_KIND, name);
        return std::string(value != nullptr ? value : fallback);
    };
    constexpr const char* json = "application/json";
    if (path == "/state") return {MHD_HTTP_OK, view_.state(), json};
    if (path == "/users") return {MHD_HTTP_OK, view_.users(argument("search", "")), json};
    if (path == "/history")
        return {MHD_HTTP_OK, view_.history(parse_number(argument("after", "0"), 0, UINT64_MAX, "after")), json};
    const auto file = files_.find(path == "/" ? "/index.html" : path);
    if (file == files_.end()) return {MHD_HTTP_NOT_FOUND, "there is nothing here; the page is at /\n"};
    return {MHD_HTTP_OK, file->second, type_of(file->first)};
}

}  // namespace iops::web
