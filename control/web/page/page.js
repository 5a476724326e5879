// Asks the box for its state, over and over, and says so when it gets no answer.

import { find, show } from "./elements.js";
import { showGlance, showNoContact } from "./glance.js";
import { addSamples, distrustSamples, lastSample, startPlots } from "./plots.js";
import { showTables, showUsers } from "./tables.js";

/** In milliseconds. */
const periods = { state: 500, users: 500, search: 1000, history: 1000, typing: 150, refused: 30000 };
const longestSilence = 3000; // the box takes 2 s to find that its data plane hangs
const longestRequest = 10000;

class Refusal extends Error {
    /**
     * @param {number} status
     * @param {string} text
     */
    constructor(status, text) {
        super(`The box says: ${text.trim()}.`);
        this.isOfPassword = status === 401 || status === 429;
    }
}

/** @param {string} path */
async function ask(path) {
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), longestRequest);
    try {
        // A kiosk may have the password in the page's address, and fetch refuses any address that inherits it.
        const address = new URL(path, location.origin + location.pathname);
        const response = await fetch(address.href, { signal: timeout.signal });
        if (!response.ok) throw new Refusal(response.status, await response.text());
        return await response.json();
    } finally {
        clearTimeout(timer);
    }
}

/**
 * Runs `work` again and again, and never twice at once.
 * @param {() => number} period
 * @param {() => Promise<void>} work
 * @param {(why: string) => void} onFailure
 * @returns {() => void} brings the next run forward
 */
function repeat(period, work, onFailure) {
    let timer = 0;
    let isRunning = false;
    let isHurried = false;
    async function run() {
        let due = performance.now() + period();
        isRunning = true;
        isHurried = false;
        try {
            await work();
        } catch (error) {
            // A password that has been changed would otherwise keep this address locked out.
            if (error instanceof Refusal && error.isOfPassword) due += periods.refused;
            onFailure(error instanceof Refusal ? error.message : noAnswer);
        }
        isRunning = false;
        timer = setTimeout(run, isHurried ? periods.typing : Math.max(due - performance.now(), periods.typing));
    }
    run();
    return () => {
        if (!isRunning && !isHurried) {
            clearTimeout(timer);
            timer = setTimeout(run, periods.typing);
        }
        isHurried = true;
    };
}

const noAnswer = "The box does not answer, though it may still carry calls.";
/** Both clocks, because the steady one stops while a tablet sleeps, and the other can be set back. */
const contact = { wall: Date.now(), steady: performance.now(), version: "", why: noAnswer };

function checkContact() {
    if (Math.max(Date.now() - contact.wall, performance.now() - contact.steady) < longestSilence) return;
    document.body.classList.add("stale");
    showNoContact(contact.version === "" ? null : contact.wall, contact.why);
}

async function updateState() {
    /** @type {State} */
    const state = await ask("state");
    const { version } = state.status.control;
    if (contact.version !== "" && contact.version !== version) location.reload(); // the box has been upgraded
    showGlance(state);
    showTables(state);
    document.body.classList.remove("stale");
    Object.assign(contact, { wall: Date.now(), steady: performance.now(), version, why: noAnswer });
}

/**
 * @param {string} selector
 * @param {boolean} isStale
 */
function markPanels(selector, isStale) {
    for (const panel of document.querySelectorAll(selector)) panel.classList.toggle("stale", isStale);
}

const search = /** @type {HTMLInputElement} */ (find("#search"));

async function updateUsers() {
    const text = search.value.trim();
    const found = await ask(`users?${new URLSearchParams({ search: text })}`);
    if (text !== search.value.trim()) return;
    showUsers(found, text);
    markPanels("#users", false);
}

async function updatePlots() {
    addSamples(await ask(`history?after=${lastSample()}`));
    markPanels(".plot", false);
}

repeat(
    () => periods.state,
    updateState,
    (why) => (contact.why = why),
);
const hurryUsers = repeat(
    () => (search.value === "" ? periods.users : periods.search),
    updateUsers,
    (why) => {
        markPanels("#users", true);
        show("#users .note", `This list is out of date. ${why}`);
    },
);
repeat(
    () => periods.history,
    updatePlots,
    () => {
        markPanels(".plot", true);
        distrustSamples();
    },
);
search.addEventListener("input", hurryUsers);
setInterval(checkContact, 250);
document.addEventListener("visibilitychange", checkContact);
startPlots();
