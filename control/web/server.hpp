// The live page's HTTP server. It serves the page and its data, and can change nothing.
#pragma once

#include <microhttpd.h>

#include "common/config/config.hpp"
#include "control/web/view.hpp"

namespace iops::web {

class Server {
public:
    /// Throws Error.
    Server(const WebConfig& config, const std::string& socket_path);

    /// Throws Error unless the files that it names can be read.
    static void check(const WebConfig& config) { read_secrets(config); }

private:
    struct Secrets {
        std::string certificate, key, password;
    };
    struct Reply {
        unsigned status;
        std::string body;
        const char* type = "text/plain; charset=utf-8";
    };

    static Secrets read_secrets(const WebConfig& config);
    static MHD_Result serve(void* self, MHD_Connection* connection, const char* url, const char* method,
                            const char* version, const char* upload, size_t* upload_size, void** state);
    Reply answer(MHD_Connection* connection, const std::string& path, std::string_view method);
    [[nodiscard]] bool is_own_host(const char* header) const;
    std::optional<Reply> check_password(MHD_Connection* connection);

    const WebConfig config_;
    const Secrets secrets_;
    std::map<std::string, std::string> files_;
    /// Wrong passwords in the present minute, by address.
    std::map<Ip, unsigned> failures_;
    Nanos failures_until_ = 0;
    View view_;
    Handle<MHD_Daemon, MHD_stop_daemon> daemon_;
};

}  // namespace iops::web
