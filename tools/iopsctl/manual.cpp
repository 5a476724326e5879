// iopsctl(1), written from the list of commands.
#include "tools/iopsctl/command.hpp"

namespace iops::ctl {
namespace {

std::string roff(std::string_view text) {
    std::string escaped = "\\&";
    for (const char letter : text) escaped += letter == '-' ? "\\-" : letter == '\\' ? "\\e" : std::string(1, letter);
    return escaped;
}

}  // namespace

std::string manual_page() {
    std::string page = R"(.TH IOPSCTL 1 "" "iops-forwarder )" IOPS_VERSION R"("
.nh
.ad l
.SH NAME
iopsctl \- control and watch an IOPS forwarder
.SH SYNOPSIS
.B iopsctl
[\fB\-\-socket\fR \fIPATH\fR] [\fB\-\-json\fR] [\fICOMMAND\fR]
.SH DESCRIPTION
With no command, it opens a prompt with history and completion.
When a command exits with 0, its change is on disk and in force on every worker.
.TP
\fB\-\-socket\fR \fIPATH\fR
The control socket. The default is $IOPS_SOCKET, or else /run/iops/control.sock.
.TP
.B \-\-json
Print JSON, for scripts.
.SH COMMANDS
)";
    for (const Command& command : commands()) {
        page += fmt::format(".TP\n\\fB{}\\fR\n{}.\n.RS\n", roff(command.usage()), roff(command.summary));
        for (const Argument& argument : command.arguments)
            page += fmt::format(".TP\n{}\n{}.\n", roff(argument.name), roff(argument.help));
        page += fmt::format(".PP\nExample: iopsctl {}\n.RE\n", roff(command.example));
    }
    return page + R"(.SH EXIT STATUS
0 on success, 1 when the command failed, 2 when it was mistyped.
.SH SEE ALSO
.BR iops\-control (8),
.BR iops\-dataplane (8)
)";
}

}  // namespace iops::ctl
