#include "control/sip/committer.hpp"

namespace iops::sip {

void refuse_for(Incoming& request, const Error& error) {
    if (const auto* refusal = dynamic_cast<const Refusal*>(&error))
        return request.refuse(refusal->status, error.what(), {refusal->headers});
    switch (error.fault()) {
        case Fault::invalid: return request.refuse(400, error.what());
        case Fault::forbidden: return request.refuse(403, error.what());
        case Fault::conflict: return request.refuse(409, error.what());
        case Fault::not_found:
            return request.refuse(request->sip_request->rq_method == sip_method_publish ? 412 : 404, error.what());
        case Fault::limit: return request.refuse(503, error.what(), {{"Retry-After: 30"}});
        case Fault::unavailable: return request.refuse(503, error.what(), {{"Retry-After: 1"}});
        default: return request.refuse(503, "the change cannot be stored", {{"Retry-After: 30"}});
    }
}

void Committer::submit(std::unique_ptr<Incoming> request, const std::string& account, bool urgent, Run run,
                       Answer answer) {
    Line& line = lines_[account];
    for (auto each = line.begin(); urgent && each != line.end(); ++each) {
        auto stage = Ticket::Stage::waiting;
        if (each->ticket->stage.compare_exchange_strong(stage, Ticket::Stage::moved_up)) send(account, each, true);
    }
    const auto ticket = std::make_shared<Ticket>();
    ticket->run = std::move(run);
    ticket->number = ++submitted_;
    ticket->last_urgent = line.empty() ? std::make_shared<uint64_t>() : line.back().ticket->last_urgent;
    if (urgent) ticket->stage = Ticket::Stage::moved_up;
    size_++;
    send(account, line.insert(line.end(), {std::move(request), std::move(answer), ticket}), urgent);
}

void Committer::send(const std::string& account, Line::iterator waiting, bool urgent) {
    const std::shared_ptr<Ticket> ticket = waiting->ticket;
    // One that has moved up is still in the ordinary queue too, where it does nothing.
    const auto is_void = [ticket, urgent] {
        auto stage = Ticket::Stage::waiting;
        return !urgent && !ticket->stage.compare_exchange_strong(stage, Ticket::Stage::begun) &&
               stage == Ticket::Stage::moved_up;
    };
    const auto run = [=](Registry& registry) {
        if (is_void()) return Json();
        if (registry.is_standby()) throw Error(Fault::unavailable, "this box has just become the standby");
        if (!urgent && ticket->number < *ticket->last_urgent)
            throw Error(Fault::storage, "its commit failed, and it is too late for another");
        if (urgent) *ticket->last_urgent = ticket->number;
        return ticket->run(registry), Json();
    };
    const auto unstored = [=, post = post_](const std::string&) {
        if (!is_void()) post([waiting] { waiting->request->warn("in force, but not stored yet"); });
    };
    const auto done = [=, this, post = post_](const rpc::Outcome& outcome) {
        if (is_void()) return;
        post([=, this] {
            const auto* error = std::get_if<Error>(&outcome);
            error != nullptr ? refuse_for(*waiting->request, *error) : waiting->answer(*waiting->request);
            const auto line = lines_.find(account);
            line->second.erase(waiting);
            if (line->second.empty()) lines_.erase(line);
            size_--;
        });
    };
    registry_thread_.submit({run, done, unstored, std::make_shared<const Actor>(Actor{Actor::Kind::account, account})},
                            urgent);
}

}  // namespace iops::sip
