// The top of the page, which is read from across the room: the site's health, and who is in priority state.

import { element, find, mark, shape, show } from "./elements.js";
import { ago, clock, counted, number, period, priorityNames, shortName, timeOf } from "./text.js";

/**
 * @param {string} kind
 * @param {string} headline
 * @param {...Node} details
 */
function sign(kind, headline, ...details) {
    return element(`div.sign.${kind}`, shape(kind), element("div", element("h1", headline), ...details));
}

/** @param {string} words */
function calm(words) {
    return element("div.sign.calm", element("h1", words));
}

/**
 * @param {Status} status
 * @returns {[kind: string, headline: string, detail: string]}
 */
function verdict({ role, standby, findings, control }) {
    const problems = findings.filter((each) => each.level === "problem").length;
    const warnings = counted(findings.length - problems, "warning");
    if (role === "standby" && standby !== null && standby.peer_role === "active") {
        const other = `The box at ${standby.peer} is the active one.`;
        if (problems > 0) return ["problem", "Standby not ready", other];
        if (findings.length > 0) return ["warning", `Standing by, ${warnings}`, other];
        return ["waiting", "Standing by", `${other} This one is ready to take over.`];
    }
    const alone = role === "standby" ? "This box is a standby, and sees no active box." : "";
    if (problems > 0) return ["problem", "Calls are failing", alone];
    if (findings.length > 0) return ["warning", `Working, ${warnings}`, ""];
    const size = `${counted(control.users, "user")} and ${counted(control.groups, "group")}`;
    return ["good", "Site healthy", `Carrying calls for ${size}.`];
}

/**
 * Problems first, and few enough that they push no emergency off the screen.
 * @param {Status["findings"]} findings
 */
function reasons(findings) {
    const most = 4;
    const ofLevel = (/** @type {string} */ level, /** @type {string} */ label) =>
        findings
            .filter((each) => each.level === level)
            .map((each) => element(`li.${level}`, element("b", label), each.finding, element("code", each.fix)));
    const items = [...ofLevel("problem", "Problem: "), ...ofLevel("advice", "Warning: ")];
    if (items.length > most + 1)
        items.splice(most, Infinity, element("li.advice", `and ${items.length - most} more, in iopsctl status`));
    return element("ul", ...items);
}

/**
 * The entry that raised it. The log is written a moment after the change, so its last may be an older one.
 * @param {Raised} user
 */
function raising({ id, priority, since }) {
    return since !== null && since.user === id && String(since.text).startsWith(priority) ? since : null;
}

/** @param {Raised} user */
function raisedSign(user) {
    const entry = raising(user);
    const isOrdered = user.override !== undefined && user.override.priority !== "normal";
    const heard = `Last heard: ${ago(user.last_heard)}`;
    return element(
        `div.sign.${user.priority}`,
        shape(user.priority),
        element(
            "div",
            element("p.state", priorityNames[user.priority]),
            element("p.who", shortName(user.id)),
            element("p.about", element("bdi", user.id)),
            element("p.about", heard, isOrdered ? " · held by an operator" : ""),
        ),
        entry === null
            ? element("p.since", "since: not known")
            : element("p.since", element("b", period(entry.age)), `since ${timeOf(entry)}`),
    );
}

/**
 * Emergencies first, and the newest of them at the top, where it is noticed.
 * @param {Raised} one
 * @param {Raised} other
 */
function byUrgency(one, other) {
    const order = (/** @type {Raised} */ user) => (raising(user) || { number: 0 }).number;
    return Number(other.priority === "emergency") - Number(one.priority === "emergency") || order(other) - order(one);
}

/** @param {State} state */
export function showGlance({ status, raised }) {
    const [kind, headline, detail] = verdict(status);
    show("#health", sign(kind, headline, element("p", detail), reasons(status.findings)));

    const signs = [...raised].sort(byUrgency).map(raisedSign);
    const all = status.control.raised;
    const cut = `${number(all)} users are in priority state. Only ${signs.length} are shown, emergencies first.`;
    if (signs.length === 0) signs.push(calm("No one is in emergency or imminent peril"));
    else if (all > signs.length) signs.unshift(element("p.note", cut));
    show("#raised", ...signs);
    find(".glance").classList.toggle("crowded", raised.length > 3);

    const role = status.standby === null ? "" : ` · ${status.role} box`;
    show("#box", `${location.hostname}${role} · version ${status.control.version}`);
    // The header stays in view, for someone who has scrolled down.
    show(
        "#summary",
        kind === "problem" ? mark(kind, headline) : "",
        raised.length > 0 ? mark(raised[0].priority, `${number(all)} in priority state`) : "",
    );
    show("#contact", mark("good", "Live"), ` ${clock(Date.now())}`);
    const worst = raised.slice(0, 1).map((user) => priorityNames[user.priority]);
    document.title = [...worst, headline, "iops-forwarder"].join(" · ");
}

/**
 * Those who were in priority state stay on the screen, since they may still be. That no one was is no longer known.
 * @param {number | null} lastHeard as from Date.now()
 * @param {string} why
 */
export function showNoContact(lastHeard, why) {
    const age = lastHeard === null ? "" : `Everything here is as it was at ${clock(lastHeard)}. `;
    show("#health", sign("lost", "No contact", element("p", element("b", age), why, " This page keeps trying.")));
    if (document.querySelector("#raised .who") === null) show("#raised", calm("Emergencies are not known"));
    for (const label of document.querySelectorAll("#raised .state:not(.old)")) {
        label.classList.add("old");
        label.prepend("Last known: ");
    }
    const silence = lastHeard === null ? "" : ` for ${period((Date.now() - lastHeard) / 1000)}`;
    show("#summary");
    show("#contact", mark("lost", `No contact${silence}`));
    document.title = "No contact · iops-forwarder";
}
