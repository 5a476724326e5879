// The panels that are tables: groups, bearers, links, users and the log.

import { element, mark, show } from "./elements.js";
import { ago, counted, fullName, listed, number, priorityNames, shortName, timeOf } from "./text.js";

/** @typedef {import("./elements.js").Content} Content */

/** @param {...Content[]} cells */
function row(...cells) {
    return element("tr", ...cells.map((cell) => element("td", ...cell)));
}

/** @param {...Content} contents a second line in a cell */
function aside(...contents) {
    return element("small", ...contents);
}

/** @param {Priority} priority */
function priorityMark(priority) {
    return priority === "normal" ? "" : aside(mark(priority, priorityNames[priority]));
}

/**
 * @param {string} panel
 * @param {Node[]} rows
 * @param {number} total
 * @param {string} which what the rows are, if they are not all
 */
function showList(panel, rows, total, which) {
    show(`#${panel} .count`, number(total));
    show(`#${panel} tbody`, ...rows);
    const cut = total > rows.length ? `Showing ${rows.length} of ${number(total)}: ${which}.` : "";
    show(`#${panel} .note`, total === 0 ? `There are no ${panel}.` : cut);
}

/** @param {Bearer} bearer */
function isDown(bearer) {
    return bearer.state === "unreachable" || bearer.state === "failed";
}

/**
 * @param {Group} group
 * @param {State} state
 */
function groupRow({ id, priority, member_count: members, delivered, talking = [] }, { status, bearers }) {
    const ways = delivered.bearers.map((name) => {
        const down = bearers.some((each) => each.id === name && isDown(each)) ? [" ", mark("problem", "down")] : [];
        return element("div", "bearer ", element("bdi", name), ...down);
    });
    const quiet = element("span.faint", status.dataplane === null ? "not known" : "no one");
    if (delivered.unicast > 0) ways.push(element("div", `unicast to ${number(delivered.unicast)}`));
    const made = row(
        [element("b", shortName(id)), aside(counted(members, "member")), priorityMark(priority)],
        [talking.length > 0 ? mark("talking", ...listed(talking.map(shortName), 4)) : quiet],
        ways.length > 0 ? ways : [element("span.faint", "nothing")],
    );
    if (talking.length > 0) made.className = "talking";
    return made;
}

/** @param {State} state */
function showGroups(state) {
    const { groups, status } = state;
    // Rows that are all in view keep their places. In a longer list, the talkers must not be out of sight.
    const rowsInView = 5;
    const rank = (/** @type {Group} */ group) =>
        2 * Number(group.talking !== undefined) + Number(group.priority !== "normal");
    const ordered = groups.length > rowsInView ? [...groups].sort((one, other) => rank(other) - rank(one)) : groups;
    const rows = ordered.map((group) => groupRow(group, state));
    showList("groups", rows, status.control.groups, "those with a talker, then the first by ID");
}

/** @type {Record<Bearer["state"], string>} */
const bearerShapes = {
    active: "good",
    requested: "waiting",
    inactive: "waiting",
    unreachable: "problem",
    failed: "problem",
};

/** @param {State} state */
function showBearers({ bearers, status: { control } }) {
    const rows = [...bearers]
        .sort((one, other) => Number(isDown(other)) - Number(isDown(one)))
        .map(({ id, kind, state, tmgi, to, cause }) =>
            row(
                [element("b", element("bdi", id)), aside(kind.toUpperCase(), tmgi === null ? "" : ` · ${tmgi}`)],
                [mark(bearerShapes[state], state), aside(cause || (to === null ? "" : `to ${to}`))],
            ),
        );
    showList("bearers", rows, control.bearers, `the first by ID. Down in all: ${number(control.bearers_down)}`);
}

/** @param {Status} status */
function standbyRow({ role, standby }) {
    if (standby === null) return row([element("b", "Standby")], [element("span.faint", "none: a single box")]);
    const label = [element("b", role === "active" ? "Standby" : "Active box"), aside(standby.peer)];
    if (standby.peer_role === role)
        return row(label, [mark("problem", role === "active" ? "active too" : "a standby too")]);
    if (standby.in_step) return row(label, [mark("good", "in step"), aside(`lag ${standby.lag_seconds.toFixed(1)} s`)]);
    return row(label, [
        standby.peer_role === null ? mark("problem", "no contact") : mark("waiting", "catching up"),
        aside(standby.trouble || ""),
    ]);
}

/** @type {Record<string, string>} */
const linkNames = { sgi: "SGi port", mb2u: "MB2-U port", mb2c: "BM-SC", mbsmf: "MB-SMF", rx: "PCRF", n5: "PCF" };

/** @param {Status} status */
function showLinks(status) {
    const label = (/** @type {string} */ key, /** @type {string} */ where) => [
        element("b", linkNames[key] || key),
        element("span.faint", " ", where),
    ];
    const ports =
        status.dataplane === null
            ? [row([element("b", "Data plane")], [mark("problem", "no answer")])]
            : Object.entries(status.dataplane.ports).map(([key, { name, up }]) =>
                  row(label(key, name), [up ? mark("good", "up") : mark("problem", "down")]),
              );
    const peers = Object.entries(status.control.peers).map(([key, { address, problem }]) =>
        row(label(key, ""), [
            problem === null ? mark("good", "answers") : mark("problem", "no answer"),
            aside(problem || address),
        ]),
    );
    show("#links tbody", standbyRow(status), ...ports, ...peers);
}

/** @param {Entry} entry */
function logRow(entry) {
    const text = entry.text || "";
    const raised = entry.event === "priority" ? /^(emergency|imminent-peril)/.exec(text) : null;
    const who = entry.user === null ? [] : [element("b", shortName(entry.user)), ": "];
    return row(
        [timeOf(entry)],
        [element("span.faint", entry.event)],
        [...who, raised ? mark(raised[0], text) : element("bdi", text)],
        [element("bdi", entry.by || ""), aside(entry.by_kind === "forwarder" ? "" : entry.by_kind)],
    );
}

/** @param {Entry[]} log */
function showLog(log) {
    show("#log tbody", ...log.map(logRow).reverse());
    const cut = `Showing the last ${log.length} entries. iopsctl log has the earlier ones.`;
    show("#log .note", log.length === 0 ? "There are no entries to show." : log[0].number > 1 ? cut : "");
}

/** @param {State} state */
export function showTables(state) {
    showGroups(state);
    showBearers(state);
    showLinks(state.status);
    showLog(state.log);
    show("#users .count", number(state.status.control.users));
}

/** @param {User} user */
function userRow({ id, addresses, groups, priority, last_heard: heard, override }) {
    return row(
        [fullName(id), priorityMark(priority), aside(override === undefined ? "" : "under an operator's override")],
        addresses.map((address, at) => (at === 0 ? address : aside(address))),
        listed(groups.map(shortName), 4),
        [element(heard === null ? "span.faint" : heard < 1 ? "b" : "span", ago(heard))],
    );
}

/**
 * @param {Found} found
 * @param {string} search
 */
export function showUsers({ users, next }, search) {
    show("#users tbody", ...users.map(userRow));
    if (users.length === 0) show("#users .note", search === "" ? "There are no users." : "No user matches.");
    else if (next === null) show("#users .note");
    else if (search === "") show("#users .note", `Showing the first ${users.length} by ID. Search to find the others.`);
    else show("#users .note", `Showing the first ${users.length} that match. There may be more.`);
}
