// Load, drops and delay by class. The legends give the present figures, with or without Chart.js.

import { drawing, element, find, show } from "./elements.js";
import { number } from "./text.js";

/**
 * @typedef {object} Line
 * @property {string} label
 * @property {string} colour a property of page.css
 * @property {number[]} dash
 * @property {(sample: Sample) => number | null} value
 */

/** @param {(counts: Sample["classes"][string]) => number | null} pick */
function byClass(pick) {
    return [
        { key: "emergency", label: "Emergency", colour: "--problem", dash: [] },
        { key: "imminent_peril", label: "Imminent peril", colour: "--peril-line", dash: [8, 4] },
        { key: "normal", label: "Normal", colour: "--waiting", dash: [2, 2] },
    ].map((line) => ({ ...line, value: (/** @type {Sample} */ sample) => pick(sample.classes[line.key]) }));
}

/** @type {Line} Packets that were lost or refused before they had a class. */
const otherDrops = {
    label: "No class",
    colour: "--faint",
    dash: [10, 3, 2, 3],
    value: ({ refused, nic_drops: missed = 0, classes }) =>
        missed + Math.max(Object.values(classes).reduce((rest, each) => rest - each.dropped, refused), 0),
};

/** @param {number} microseconds */
function delay(microseconds) {
    const rounded = Number(microseconds.toPrecision(3));
    return rounded < 1000 ? `${rounded} µs` : `${number(rounded / 1000)} ms`;
}

/** @type {{id: string, lines: Line[], format: (value: number) => string, chart?: Plot}[]} */
const plots = [
    { id: "load", format: number, lines: byClass((counts) => counts.packets) },
    { id: "drops", format: number, lines: [...byClass((counts) => counts.dropped), otherDrops] },
    // A class that sent nothing has no delay, which is not a delay of nothing.
    { id: "delay", format: delay, lines: byClass((each) => (each.packets > each.dropped ? each.delay_us : null)) },
];

const mostSamples = 900;
const mostPoints = 180;

/** @type {Samples} One sample a second. */
let history = { last: 0, samples: [] };

/** The number of the last sample that we have. */
export function lastSample() {
    return history.last;
}

/** After a break the numbers may be those of another run of iops-control, so the next request is for them all. */
export function distrustSamples() {
    history.last = 0;
}

/** @param {Samples} news */
export function addSamples({ last, samples }) {
    const follows = history.last !== 0 && last - samples.length === history.last;
    history = { last, samples: (follows ? [...history.samples, ...samples] : samples).slice(-mostSamples) };
    draw();
}

/**
 * The highest second of each `step`, so that no burst is averaged away. A second with no sample breaks the line.
 * @param {Line} line
 * @param {number} step
 */
function pointsOf(line, step) {
    const { last, samples } = history;
    /** @type {{x: number, y: number | null}[]} */
    const points = [];
    samples.forEach((sample, at) => {
        const x = at + 1 - samples.length;
        const y = sample === null ? null : line.value(sample);
        const open = points[points.length - 1];
        if (open === undefined || (last + x) % step === 0 || (open.y === null) !== (y === null)) points.push({ x, y });
        else if (open.y !== null && y !== null) Object.assign(open, { x, y: Math.max(open.y, y) });
    });
    return points;
}

/** @param {string} property */
function colour(property) {
    return getComputedStyle(document.documentElement).getPropertyValue(property).trim();
}

/**
 * @param {Line} line
 * @param {(value: number) => string} format
 */
function legendOf(line, format) {
    const latest = history.samples[history.samples.length - 1];
    const value = latest ? line.value(latest) : null;
    const stroke = { stroke: colour(line.colour), "stroke-dasharray": line.dash.join(" ") };
    const swatch = drawing("svg", {}, drawing("line", { x2: "100%", y1: "50%", y2: "50%", ...stroke }));
    return element("li", swatch, line.label, element("b", value === null ? "–" : format(value)));
}

/**
 * @param {Line} line
 * @param {number} step
 */
function datasetOf(line, step) {
    const data = pointsOf(line, step);
    const isGap = (/** @type {number} */ at) => data[at] === undefined || data[at].y === null;
    return {
        label: line.label,
        data,
        borderColor: colour(line.colour),
        borderDash: line.dash,
        borderWidth: 2,
        borderJoinStyle: "round",
        pointRadius: data.map((_, at) => (isGap(at - 1) && isGap(at + 1) ? 1 : 0)), // it is on no line
    };
}

/**
 * @param {number} step
 * @param {(value: number) => string} format
 */
function optionsOf(step, format) {
    const { fontFamily, fontSize } = getComputedStyle(document.documentElement);
    const axis = (/** @type {object} */ range, /** @type {object} */ ticks) => ({
        type: "linear",
        ...range,
        grid: { color: colour("--rule"), drawBorder: false },
        ticks: { color: colour("--faint"), font: { family: fontFamily, size: 0.8 * parseFloat(fontSize) }, ...ticks },
    });
    const ago = (/** @type {number} */ x) => (x === 0 ? "now" : `−${-x / 60} min`);
    return {
        animation: false,
        events: [],
        maintainAspectRatio: false,
        parsing: false,
        plugins: { legend: { display: false }, tooltip: { enabled: false } },
        scales: {
            x: axis({ min: -step * mostPoints, max: 0 }, { stepSize: step * 60, maxRotation: 0, callback: ago }),
            y: axis({ min: 0, suggestedMax: 10 }, { maxTicksLimit: 5, precision: 0, callback: format }),
        },
    };
}

function draw() {
    const step = Math.max(Math.ceil(history.samples.length / mostPoints), 1);
    for (const { id, lines, format, chart } of plots) {
        show(`#${id} .legend`, ...lines.map((line) => legendOf(line, format)));
        if (chart === undefined) continue;
        chart.data.datasets = lines.map((line) => datasetOf(line, step));
        chart.options = optionsOf(step, format);
        chart.update();
    }
}

/** Chart.js is fetched last, so that nothing else waits for it or needs it. */
export function startPlots() {
    const script = document.createElement("script");
    script.src = "chart.js";
    script.onload = script.onerror = () => {
        const { Chart } = window;
        for (const plot of plots) {
            const config = { type: "line", options: optionsOf(1, plot.format) };
            if (Chart !== undefined) plot.chart = new Chart(find(`#${plot.id} canvas`), config);
            else show(`#${plot.id} .canvas`, element("p.note", "There is no plot, as libjs-chart.js did not load."));
        }
        draw();
    };
    document.head.append(script);
}
