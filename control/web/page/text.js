// How the page writes IDs, numbers and times.

import { element, visible } from "./elements.js";

/** @param {string} id "sip:alice@iops.example" gives "sip:", "alice" and "@iops.example" */
function partsOf(id) {
    const match = /^(sips?:)([^@]+)(@.*)$/i.exec(id);
    return match ? match.slice(1) : ["", id, ""];
}

/**
 * The whole ID, with its name standing out. Right-to-left letters in it move nothing outside it.
 * @param {string} id
 */
export function fullName(id) {
    const [scheme, name, domain] = partsOf(id);
    const faint = (/** @type {string} */ text) => element("span.faint", text);
    return element("bdi", faint(scheme), element("b", element("bdi", name)), faint(domain));
}

/** @param {string} id */
export function shortName(id) {
    const made = element("bdi", partsOf(id)[1]);
    made.title = visible(id);
    return made;
}

/**
 * @param {import("./elements.js").Content[]} items
 * @param {number} most
 */
export function listed(items, most) {
    const shown = items.slice(0, most).flatMap((item, at) => (at > 0 ? [", ", item] : [item]));
    return items.length > most ? [...shown, ` and ${items.length - most} more`] : shown;
}

const numbers = new Intl.NumberFormat("en");

/** @param {number} value */
export function number(value) {
    return numbers.format(value);
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
    return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
export function period(seconds) {
    const whole = Math.max(Math.floor(seconds), 0);
    const [minutes, hours, days] = [60, 3600, 86400].map((unit) => Math.floor(whole / unit));
    if (days > 0) return `${days} d ${hours % 24} h`;
    if (hours > 0) return `${hours} h ${minutes % 60} min`;
    return minutes > 0 ? `${minutes} min ${whole % 60} s` : `${whole} s`;
}

/** @param {number | null} seconds since a user was heard */
export function ago(seconds) {
    return seconds === null ? "no record" : seconds < 1 ? "now" : `${period(seconds)} ago`;
}

const times = new Intl.DateTimeFormat("en-GB", { hour: "2-digit", minute: "2-digit", second: "2-digit" });
const dates = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

/**
 * The time of day, after the date unless that is today's.
 * @param {number} moment as from Date.now()
 */
export function clock(moment) {
    const isToday = new Date(moment).toDateString() === new Date().toDateString();
    return isToday ? times.format(moment) : `${dates.format(moment)} ${times.format(moment)}`;
}

/** @type {Map<number, number>} */
const moments = new Map();

/**
 * When an entry was logged, by this screen's clock, since the site's may be wrong.
 * The first reckoning is kept, or the network's delay would make the last digit flicker.
 * @param {Entry} entry
 */
export function timeOf(entry) {
    const reckoned = Date.now() - entry.age * 1000;
    const known = moments.get(entry.number);
    if (known !== undefined && Math.abs(known - reckoned) < 2000) return clock(known);
    if (moments.size > 10000) moments.clear();
    moments.set(entry.number, reckoned);
    return clock(reckoned);
}

/** @type {Record<Priority, string>} */
export const priorityNames = { normal: "Normal", "imminent-peril": "Imminent peril", emergency: "Emergency" };
