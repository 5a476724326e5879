// Makes elements. Whatever the box sends reaches the screen through `element`, and so only ever as text.

/** @typedef {Node | string} Content */

/** Characters that are invisible, or that turn the text after them round. Persian spells with the joiners. */
const unseen = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** @param {string} text */
export function visible(text) {
    const code = (/** @type {string} */ each) => Number(each.codePointAt(0)).toString(16).toUpperCase();
    return text.replace(unseen, (each) => `<U+${code(each).padStart(4, "0")}>`);
}

/**
 * @param {string} kind a tag and its classes, like "p.note"
 * @param {...Content} contents
 */
export function element(kind, ...contents) {
    const [tag, ...classes] = kind.split(".");
    const made = document.createElement(tag);
    if (classes.length > 0) made.className = classes.join(" ");
    made.append(...contents.map((each) => (typeof each === "string" ? visible(each) : each)));
    return made;
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {...Node} children
 */
export function drawing(tag, attributes, ...children) {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
    made.append(...children);
    return made;
}

/** @param {string} kind one of the symbols in index.html */
export function shape(kind) {
    return drawing("svg", { class: "shape", "aria-hidden": "true" }, drawing("use", { href: `#shape-${kind}` }));
}

/**
 * A state, as a shape and words.
 * @param {string} kind
 * @param {...Content} words
 */
export function mark(kind, ...words) {
    return element(`span.mark.${kind}`, shape(kind), ...words);
}

/** @param {string} selector */
export function find(selector) {
    const found = document.querySelector(selector);
    if (found === null) throw new Error(`the page has no ${selector}`);
    return found;
}

/**
 * Changes only what differs, so that a selection and a screen reader's place outlast an update.
 * @param {Node} parent
 * @param {Node[]} wanted
 */
function mend(parent, wanted) {
    const present = [...parent.childNodes];
    wanted.forEach((node, at) => {
        const old = present[at];
        if (old === undefined) parent.appendChild(node);
        else if (old.isEqualNode(node)) return;
        else if (old.cloneNode().isEqualNode(node.cloneNode())) mend(old, [...node.childNodes]);
        else old.replaceWith(node);
    });
    for (const old of present.slice(wanted.length)) old.remove();
}

/**
 * @param {string} selector
 * @param {...Content} contents
 */
export function show(selector, ...contents) {
    mend(find(selector), [...element("div", ...contents.filter((each) => each !== "")).childNodes]);
}
