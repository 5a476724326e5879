// A large import, in slices between which urgent commands run.
//
// It is tried out on a copy of the registry, so that a bad row changes nothing. Then it takes effect slice by slice,
// and reaches the store in one transaction, so that a crash leaves all of it or none.
#include "control/registry/thread.hpp"

namespace iops {
namespace {

constexpr size_t rows_per_slice = 1000;
/// In the store's log, and again in its main file.
constexpr uint64_t stored_bytes_per_row = 2 * 200;

}  // namespace

void RegistryThread::run_import(Import import) {
    if (import.rows <= 2 * rows_per_slice) {
        Command whole = import.end;
        whole.run = [&](Registry& registry) {
            registry.require_active();
            for (size_t row = 0; row < import.rows; row++) import.put(registry, row);
            return import.end.run(registry);
        };
        return commit_all({&whole, 1}, Turn::ordinary);
    }
    Unanswered result{{import.end}, {}, nullptr};
    auto copy = std::make_unique<Registry>(registry_.config());
    result.outcomes.push_back(rpc::attempt([&] {
        registry_.require_active();
        store_.require_room(import.rows * stored_bytes_per_row);
        rehearse(import, *copy);
        return import.end.run(*copy);
    }));
    if (std::holds_alternative<Json>(result.outcomes.front())) apply(import, result);
    // Freeing a million of anything takes too long for this thread.
    disposal_ = std::async(std::launch::async, [rows = std::move(import.put), unused = std::move(copy)]() mutable {
        rows = nullptr;
        unused.reset();
    });
    const std::string why = result.saving && result.saving->failure() ? result.saving->failure()->what() : "";
    answer(std::move(result), why);
}

void RegistryThread::rehearse(const Import& import, Registry& copy) {
    const auto copy_all = [&]<class T>(const ById<T>& all) {
        for (std::string last; true;) {
            auto each = all.upper_bound(last);
            if (each == all.end()) return;
            for (size_t i = 0; i < rows_per_slice && each != all.end(); i++, ++each) {
                copy.adopt(each->second, registry_);
                last = each->first;
            }
            copy.settle();
            run_urgent();
        }
    };
    copy_all(registry_.all<Account>());
    copy_all(registry_.all<Bearer>());
    copy_all(registry_.all<Group>());
    copy_all(registry_.all<Order>());
    copy_all(registry_.all<User>());
    for (size_t row = 0; row < import.rows; row++) {
        import.put(copy, row);
        if (row % rows_per_slice != 0) continue;
        copy.settle();
        run_urgent();
    }
    require_room_for_groups(copy);
}

void RegistryThread::apply(const Import& import, Unanswered& result) {
    importing_ = true;
    held_.emplace().reserve(import.rows + import.rows / 8);
    for (size_t first = 0; first < import.rows; first += rows_per_slice) {
        const rpc::Outcome slice = rpc::attempt([&] {
            registry_.set_time(monotonic_now());
            registry_.set_actor(import.end.by);
            for (size_t row = first; row < std::min(first + rows_per_slice, import.rows); row++)
                import.put(registry_, row);
            return publish([&] { store_journal(); }), Json();
        });
        if (const auto* error = std::get_if<Error>(&slice)) {  // an urgent command has come in its way
            registry_.roll_back(0);
            registry_.settle();
            result.outcomes.front() =
                Error(Fault::unavailable, "{}; only the first {} rows are imported", error->what(), first);
            break;
        }
        run_urgent();
    }
    result.saving = store_.save(std::move(*held_), true);
    held_.reset();
    while (!result.saving->is_over()) {
        if (!run_urgent()) await_ring();
    }
    importing_ = false;
}

}  // namespace iops
